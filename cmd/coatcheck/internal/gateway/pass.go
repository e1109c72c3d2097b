package gateway

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/policy"
	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/admission"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/clientaddr"
	"github.com/coatcheck/coatcheck/internal/web/pages"
	"github.com/coatcheck/coatcheck/secret"
)

// This file is the entrance for passes. Whoever holds one is a program, so no answer leads to a sign-in.

func isPass(text string) bool { return strings.HasPrefix(text, string(session.PassKind)) }

// passIn returns the pass in a request's Authorization, or "". Tools send a token as
// "Bearer" or "token", and git as either half of Basic.
func passIn(r *http.Request) secret.String {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	switch {
	case strings.EqualFold(scheme, "Bearer"), strings.EqualFold(scheme, "token"):
	case strings.EqualFold(scheme, "Basic"):
		var user string
		if user, token, _ = r.BasicAuth(); isPass(user) {
			token = user
		}
	default:
		return ""
	}
	if token = strings.TrimSpace(token); !isPass(token) {
		return ""
	}
	return secret.String(token)
}

// passInPlaceOfKey returns a pass that a tool has sent where its service wants the key, or "".
func passInPlaceOfKey(r *http.Request, door *policy.Route) secret.String {
	for _, h := range door.TokenHeaders {
		for word := range strings.FieldsSeq(r.Header.Get(h.Name)) {
			if isPass(word) && door.IsThirdParty() {
				return secret.String(word)
			}
		}
	}
	return ""
}

// enterByPass reports whether it has answered. Where a pass counts for nothing, a guest or a cookie still may.
func (g *Gateway) enterByPass(w http.ResponseWriter, r *http.Request, v *visit, next passOn) (answered bool) {
	token := passIn(r)
	if token == "" {
		token = passInPlaceOfKey(r, v.Door)
	}
	if token == "" {
		return false
	}
	hasOtherWay := v.Public || g.hasTicket(r)
	if hasOtherWay && !v.Door.TakesPasses() {
		return false
	}
	v.byPass = true
	device := g.Sessions.Device(r)
	ctx := session.WithDevice(r.Context(), device)
	p, err := g.Gate.Pass(ctx, token)
	if err != nil {
		g.refuse(w, r, v, err)
		return true
	}
	v.pass = p.Pass()
	ctx = context.WithValue(ctx, passKey{}, v.pass)
	r = r.WithContext(ctx)
	if v.call != nil {
		v.call.AdmitByPass(p, device)
	}
	g.judge(w, r, v, p, func(w http.ResponseWriter, r *http.Request, v *visit) {
		if err := g.judgePass(r, v, time.Now()); err != nil {
			g.forbidPass(w, r, v, err)
			return
		}
		if !v.Door.MCP && g.policy.MayHideMethod(v.pass, r) && policy.HidesMethod(r.Header, peek(r, policy.MaxSearched+1)) {
			g.forbidPass(w, r, v, policy.ErrHiddenMethod)
			return
		}
		defer p.NotePassUse(ctx).Wait()
		next(w, r, v)
	})
	return true
}

var errPassUnseen = errors.New("a pass counts at a token route, or for some tools only, where coatcheck proxies the call, and not where a front proxy only asks it")

// judgePass returns why the visit of v.who is beyond their pass, or nil.
func (g *Gateway) judgePass(r *http.Request, v *visit, now time.Time) error {
	request := policy.Request{URL: r.URL, Methods: []string{r.Method}, Header: r.Header}
	if q := v.check; q != nil && v.Door.TakesPasses() {
		if !v.Door.MCP || v.who.Pass().Tools != nil || q.original == nil {
			return errPassUnseen
		}
		request.URL, request.Methods = q.original, q.methods
	}
	return g.policy.JudgePass(v.who.Pass(), &v.who.Person, v.Door, request, now)
}

// peek returns the first bytes of r's body, and leaves them to be read again.
func peek(r *http.Request, most int64) []byte {
	start, _ := io.ReadAll(io.LimitReader(r.Body, most)) // the next reader meets the same failure
	r.Body = io.NopCloser(io.MultiReader(bytes.NewReader(start), r.Body))
	return start
}

func (g *Gateway) forbidPass(w http.ResponseWriter, r *http.Request, v *visit, why error) {
	g.events.Emit(r.Context(), event.Event{
		Kind: event.InvalidCredentials, Reason: "pass_scope", User: v.user, Route: v.Door.Name(), Address: clientaddr.Text(g.proxies.Client(r)), Err: why,
	})
	pages.Message{Title: "No access", Text: why.Error()}.Refuse(w, r, http.StatusForbidden)
}

// refusePass answers with one of the gate's reasons.
func (g *Gateway) refusePass(w http.ResponseWriter, r *http.Request, v *visit, err error) {
	refusal, notAllowed := errors.AsType[*admission.NotAllowed](err)
	switch {
	case notAllowed:
		v.user = refusal.User()
		g.forbidPass(w, r, v, errForbidden)
	case errors.Is(err, session.ErrEnded), errors.Is(err, session.ErrNoSession), errors.Is(err, admission.ErrUnknownProvider):
		g.events.Emit(r.Context(), event.Event{Kind: event.InvalidCredentials, Reason: "pass", Address: clientaddr.Text(g.proxies.Client(r))})
		challengePass(w, r, "this pass has expired, was revoked, has ended with its session, or was not copied whole")
	default:
		g.Sessions.Error(w, r, err)
	}
}

func challengePass(w http.ResponseWriter, r *http.Request, why string) {
	w.Header().Set("WWW-Authenticate", `Bearer error="invalid_token"`)
	offerBasic(w, r)
	pages.Message{Title: "No access", Text: why}.Refuse(w, r, http.StatusUnauthorized)
}

// offerBasic tells git to send its credentials, which it does only when asked. A browser would open a dialog.
func offerBasic(w http.ResponseWriter, r *http.Request) {
	if visitOf(r.Context()).Door.IsThirdParty() && !strings.HasPrefix(r.UserAgent(), "Mozilla/") {
		w.Header().Add("WWW-Authenticate", `Basic realm="a pass, as the password"`)
	}
}

// Attribute returns a handler that adds to each event the pass that caused it.
func Attribute(next event.Handler) event.Handler {
	return func(ctx context.Context, e event.Event) {
		if e.Kind != event.StoreCall {
			if pass, ok := ctx.Value(passKey{}).(*session.Pass); ok {
				e.Pass, e.PassName = pass.ID, pass.Name
			}
		}
		next.Emit(ctx, e)
	}
}

type passKey struct{}
