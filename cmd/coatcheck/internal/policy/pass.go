package policy

import (
	"encoding/json"
	"errors"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/internal/session"
)

// A pass only narrows. Its user must still meet every rule of the route.

// These say why a request is beyond a pass. Its holder may read them.
var (
	errOtherRoute   = errors.New("this pass is not for this route")
	errNotForApps   = errors.New("this route takes no pass from a session that an app has made, unless it has app_passes: true")
	errNotOffered   = errors.New("this site no longer lets its users have such a pass")
	errOtherMethod  = errors.New("this pass is not for this method, or for another that the request could be taken for")
	errOtherService = errors.New("this route now uses a service that this pass was not given: make a new one")
	ErrHiddenMethod = errors.New("this pass is for some methods only, and a form or JSON can name another: send at most 1 MiB, with no _method")
)

// JudgePass returns why r, which goes through door, is beyond who's pass, or nil.
func (p *Policy) JudgePass(pass *session.Pass, who *Person, door *Route, r Request, now time.Time) error {
	isOffered := slices.Contains(p.ownPasses.Routes, door.Name()) && now.Sub(pass.Created) <= time.Duration(p.ownPasses.MaxLifetime)
	switch {
	case !door.TakesPasses() || !slices.Contains(pass.Routes, door.Name()):
		return errOtherRoute
	case who.FromApp && !door.AppPasses:
		return errNotForApps
	case pass.HasOwnSession() && !isOffered:
		return errNotOffered
	case !wasGivenAll(pass, door.Tokens):
		return errOtherService
	case pass.Methods == nil:
		return nil
	}
	methods := p.methodsOf(&r, false)
	if r.Header["Upgrade"] != nil {
		methods = append(methods, http.MethodPost) // what goes over a WebSocket can change things
	}
	for _, method := range methods {
		if !hasMethod(pass.Methods, method) {
			return errOtherMethod
		}
	}
	return nil
}

func wasGivenAll(pass *session.Pass, providers []string) bool {
	for _, provider := range providers {
		if _, wasGiven := pass.Bindings.At(provider); !wasGiven {
			return false
		}
	}
	return true
}

// MaxSearched is the largest body in which we look for a method.
const MaxSearched = 1 << 20

// MayHideMethod reports whether the body of r, which is within the pass, could name a method that is not.
func (p *Policy) MayHideMethod(pass *session.Pass, r *http.Request) bool {
	hasFields := r.ContentLength != 0 && (mayBeForm(r.Header) || mayBeJSON(r.Header))
	return pass.Methods != nil && p.methodOverride && strings.EqualFold(r.Method, http.MethodPost) && hasFields
}

// mayBeJSON matters since Laravel takes a method from JSON too.
func mayBeJSON(h http.Header) bool {
	return strings.Contains(Lower(strings.Join(h["Content-Type"], ",")), "json")
}

// overrideField matches what [isOverrideKey] does, wherever it is in either kind of form, and not payment_method.
var overrideField = regexp.MustCompile(`(?i)(^|[^a-z0-9_])[_.]method($|[^a-z0-9_])`)

// HidesMethod reports whether such a body may do so.
func HidesMethod(h http.Header, body []byte) bool {
	if len(body) > MaxSearched {
		return true
	}
	var fields map[string]json.RawMessage
	if mayBeJSON(h) && json.Unmarshal(body, &fields) == nil && fields["_method"] != nil {
		return true
	}
	return mayBeForm(h) && overrideField.MatchString(strings.ReplaceAll(unescape(string(body), everything), `\`, ""))
}

// PassAllowsTool is true for no pass too. Unlike a rule, a pass goes by a name's exact letter case.
func PassAllowsTool(pass *session.Pass, name string) bool {
	if pass == nil || pass.Tools == nil {
		return true
	}
	return slices.ContainsFunc(pass.Tools, func(pattern string) bool { return matchesTool(pattern, name) })
}
