package gateway

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/mcp"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/policy"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/servicetoken"
	"github.com/coatcheck/coatcheck/internal/admission"
	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/web/origin"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// These say why a route is not for someone, besides the policy's own refusals.
var (
	errGuest     = errors.New("nobody is signed in")
	errForbidden = errors.New("the user does not meet the route's rules")
	errTooOld    = errors.New("the user's authentication is older than the route's max_age")
)

// verdict returns why the visit's route is not for who, as of when they came. Who is nil for a guest.
func (v *visit) verdict(who *person, came time.Time) error {
	var more []*policy.Rules
	if v.check != nil {
		more = v.check.rules
	}
	switch {
	case v.Refusal != nil:
		return v.Refusal
	case v.preflight:
		return nil
	case who == nil && v.Public && more == nil:
		return nil
	case who == nil:
		return errGuest
	case !v.Admits(&who.Person), slices.ContainsFunc(more, func(rules *policy.Rules) bool { return !rules.Admit(&who.Person) }):
		return errForbidden
	case policy.IsTooOld(who.AuthTime(), v.MaxAge(), came):
		return errTooOld
	default:
		return nil
	}
}

var errTakenForOther = errors.New("a request was refused by the rules of another method, for which its form or an override could stand: " +
	"if the app reads no _method, set method_override: false")

// judge passes the visit of p, who is nil for a guest, or answers it.
func (g *Gateway) judge(w http.ResponseWriter, r *http.Request, v *visit, p *admission.Principal, next passOn) {
	v.who = g.person(p)
	if p != nil {
		v.user = p.User()
	}
	err := v.verdict(v.who, time.Now())
	if err != nil && v.StricterAsOther {
		g.warn(r.Context(), "method_override", errTakenForOther)
	}
	switch {
	case err == nil:
		next(w, r, v)
	case v.byPass && errors.Is(err, errForbidden):
		g.forbidPass(w, r, v, err)
	case v.byPass && errors.Is(err, errTooOld):
		challengePass(w, r, err.Error())
	case errors.Is(err, errGuest):
		g.demandSignIn(w, r, v)
	case errors.Is(err, errForbidden):
		g.forbid(w, r, v)
	case errors.Is(err, errTooOld):
		g.demandFreshSignIn(w, r, v)
	default:
		refuseAddress(w, r, v)
	}
}

// refuse answers a visit with one of the gate's reasons.
func (g *Gateway) refuse(w http.ResponseWriter, r *http.Request, v *visit, err error) {
	refusal, notAllowed := errors.AsType[*admission.NotAllowed](err)
	missing, isMissing := errors.AsType[*servicetoken.MissingError](err)
	isClient := v.call != nil && !v.byPass
	switch {
	case isClient, mcp.IsOtherSession(err):
		v.call.Refuse(w, r, err)
	case isMissing:
		g.demandConnection(w, r, v, missing)
	case v.byPass:
		g.refusePass(w, r, v, err)
	case notAllowed:
		v.user = refusal.User()
		g.Flows.Forbid(w, r, &refusal.Account, g.returnAddress(r, v))
	default:
		g.Sessions.Error(w, r, err)
	}
}

// ErrorPage is for [middleware.Config].
func (g *Gateway) ErrorPage(w http.ResponseWriter, r *http.Request, status int, _ error) {
	v, limited := visitOf(r.Context()), status == http.StatusTooManyRequests
	switch {
	// Someone else's forgeries must not keep a person from signing in.
	case status == http.StatusUnauthorized, limited && v.check != nil, limited && pages.IsPageLoad(r):
		g.demandSignIn(w, r, v)
	case status == http.StatusServiceUnavailable && g.hasTicket(r):
		m := pages.Status(status)
		m.Text += " You have not been signed out."
		m.Links = append(m.Links, pages.Link{Text: "Sign in again", URL: g.Flows.LoginURL(g.returnAddress(r, v))})
		m.Refuse(w, r, status)
	default:
		pages.Status(status).Refuse(w, r, status)
	}
}

// returnAddress returns the address to bring the browser back to. A check that names none has no way back.
// A link cannot send a form again, so after one it is the page that the form was on.
func (g *Gateway) returnAddress(r *http.Request, v *visit) string {
	host := g.host(r)
	isForm := v.method == http.MethodPost && pages.IsPageLoad(r)
	switch {
	case isForm && r.Header.Get("Sec-Fetch-Site") == "cross-site":
		return ""
	case isForm:
		return r.Referer() // the flows check it
	case v.check != nil && v.check.original == nil:
		return ""
	case v.check != nil:
		return v.check.original.String()
	case host != g.public.Host && origin.Under(policy.Hostname(host), g.settings.CookieDomain):
		return g.public.Scheme + "://" + host + r.URL.RequestURI()
	default:
		return r.URL.RequestURI()
	}
}

// sendBrowser sends a page load to an address from which it can come back, and reports whether that was the answer.
// A check only names the address, unless its proxy can do nothing but pass our answer on.
func (g *Gateway) sendBrowser(w http.ResponseWriter, r *http.Request, v *visit, to string) (answered bool) {
	isRead := v.method == http.MethodGet || v.method == http.MethodHead
	switch {
	case !isRead || !pages.IsPageLoad(r) || g.bearerToken(r) != "" || v.byPass:
		return false
	case v.check != nil && !v.check.redirects:
		w.Header().Set("Location", to)
		return false
	default:
		pages.Redirect(w, http.StatusFound, to)
		return true
	}
}

func (g *Gateway) demandSignIn(w http.ResponseWriter, r *http.Request, v *visit) {
	w.Header().Del("Retry-After")
	if !g.sendBrowser(w, r, v, g.Flows.LoginURL(g.returnAddress(r, v))) {
		g.unauthorized(w, r)
	}
}

func (g *Gateway) unauthorized(w http.ResponseWriter, r *http.Request) {
	// It says that a bearer token would do, or did not (RFC 6750, section 3).
	if g.bearerToken(r) != "" {
		w.Header().Set("WWW-Authenticate", `Bearer error="invalid_token"`)
	} else if g.Gate.AcceptsBearers() {
		w.Header().Set("WWW-Authenticate", "Bearer")
	}
	v := visitOf(r.Context())
	if v.Door != nil {
		offerBasic(w, r)
	}
	m := pages.Status(http.StatusUnauthorized)
	m.Links = []pages.Link{{Text: "Sign in", URL: g.Flows.LoginURL(g.returnAddress(r, v))}}
	m.Refuse(w, r, http.StatusUnauthorized)
}

// demandConnection sends a page load to connect an account. Anything else gets 409 and that address.
func (g *Gateway) demandConnection(w http.ResponseWriter, r *http.Request, v *visit, missing *servicetoken.MissingError) {
	provider, label := missing.Account.Provider, missing.Account.Label
	if g.sendBrowser(w, r, v, g.Flows.ConnectURL(provider, label, g.returnAddress(r, v))) {
		return
	}
	text := "Connect " + provider + " first, at " + g.Flows.ConnectURL(provider, label, "")
	switch {
	case errors.Is(missing, connection.ErrOtherAccount):
		text = "This pass is for an account at " + provider + " that another has replaced. Its user must connect that one again, or make a new pass."
	case v.who.FromApp: // who has no page here
		text = "The user must connect " + provider + ", through the app that made this pass."
	case errors.Is(missing, servicetoken.ErrKeyRefused):
		text = provider + " has answered 401. If the fault is the key's, its user can give a new one at " + g.Flows.ConnectURL(provider, label, "")
	case errors.Is(missing, connection.ErrNeedsConsent):
		text = provider + " no longer accepts this connection. Connect it again, at " + g.Flows.ConnectURL(provider, label, "")
	}
	pages.Message{Title: "Not connected", Text: text}.Refuse(w, r, http.StatusConflict)
}

// demandFreshSignIn sends a page load to authenticate again. Anything else gets 401 and that address.
func (g *Gateway) demandFreshSignIn(w http.ResponseWriter, r *http.Request, v *visit) {
	login, seconds := g.Flows.FreshLoginURL(g.returnAddress(r, v), v.MaxAge()), int64(v.MaxAge()/time.Second)
	if g.sendBrowser(w, r, v, login) {
		return
	}
	if g.bearerToken(r) != "" { // RFC 9470, section 3
		w.Header().Set("WWW-Authenticate", fmt.Sprintf(`Bearer error="insufficient_user_authentication", max_age="%d"`, seconds))
	}
	pages.Message{
		Title: "Confirm that it is you", Text: fmt.Sprintf("This needs a sign-in within the last %d seconds, at %s", seconds, login),
		Links: []pages.Link{{Text: "Sign in", URL: login}},
	}.Refuse(w, r, http.StatusUnauthorized)
}

func (g *Gateway) forbid(w http.ResponseWriter, r *http.Request, v *visit) {
	if v.who != nil {
		g.Flows.Forbid(w, r, &v.who.claimed, g.returnAddress(r, v))
		return
	}
	pages.Message{
		Title: "No access", Text: "This request is not allowed. If it keeps happening, tell whoever runs this site.", Links: []pages.Link{{Text: "Home", URL: "/"}},
	}.Refuse(w, r, http.StatusForbidden)
}

// refuseAddress answers a request that the policy lets nobody send.
func refuseAddress(w http.ResponseWriter, r *http.Request, v *visit) {
	status := http.StatusBadRequest
	m := pages.Message{Title: "Unclear address", Text: "This address could mean more than one page. Check its capitals, slashes and dots."}
	switch {
	case errors.Is(v.Refusal, policy.ErrTooLong):
		status, m = http.StatusRequestURITooLong, pages.Message{Title: "Address too long", Text: "The path of this address is too long."}
	case errors.Is(v.Refusal, policy.ErrMCPOnly):
		m = pages.Message{Title: "Not a page", Text: "This is an MCP server's path, and only its clients may use it."}
	}
	if v.check != nil {
		status = http.StatusForbidden // nginx would make anything else a 500
	}
	m.Links = []pages.Link{{Text: "Home", URL: "/"}}
	m.Refuse(w, r, status)
}
