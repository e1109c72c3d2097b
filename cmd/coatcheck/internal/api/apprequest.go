package api

import (
	"context"
	"errors"
	"iter"
	"net/http"
	"net/netip"
	"strconv"
	"strings"

	"github.com/coatcheck/coatcheck/internal/admission"
	"github.com/coatcheck/coatcheck/internal/middleware"
	"github.com/coatcheck/coatcheck/internal/session"
)

const (
	tokenHeader = "Session-Token"
	// cookiesHeader has the browser's cookies, among which an old system's session may be.
	cookiesHeader = "Session-Cookies"
)

var (
	errNoAppSession  = &problem{http.StatusNotFound, "no_session", tokenHeader, "there is no session with this token: it has ended, or never was"}
	errTokenReplaced = &problem{http.StatusConflict, "token_replaced", tokenHeader, "another request has just replaced this token: leave the browser's cookie alone"}
)

// An appRequest is the browser's request for which the app calls us.
type appRequest struct {
	session.PlainCaller
	tokens, cookies []string
	adopters        middleware.Adopters
	// seed is what a guest holds who has no token yet.
	seed string
}

func (r appRequest) Credentials() []string { return r.tokens }
func (appRequest) Backups() []string       { return nil }

func (r appRequest) Foreign(ctx context.Context) iter.Seq2[*session.Foreign, error] {
	if len(r.cookies) == 0 {
		return nil
	}
	withCookies := &http.Request{Header: http.Header{"Cookie": r.cookies}} // all that an adopter reads
	return r.adopters.Find(withCookies.WithContext(ctx))
}

var errNotAnApp = forbidden("the session API: it needs app_sessions")

// A visit is what an app says of the browser's request, in JSON.
type visit struct {
	Tokens    []string `json:"tokens"`
	Seed      string   `json:"seed"`
	Cookies   string   `json:"cookies"`
	Address   string   `json:"address"`
	UserAgent string   `json:"user_agent"`
	Passive   bool     `json:"passive"`

	Method    string `json:"method"`
	Host      string `json:"host"`
	Origin    string `json:"origin"`
	FetchSite string `json:"fetch_site"`
	WebSocket bool   `json:"websocket"`
	HTTPS     bool   `json:"https"`
}

func (a *API) requestOf(v *visit, c *caller) appRequest {
	req := appRequest{
		PlainCaller: session.PlainCaller{From: newDevice(v.Address, v.UserAgent), IsPassive: v.Passive, Through: c.app},
		tokens:      v.Tokens, seed: v.Seed, adopters: a.Adopters[c.app.Name],
	}
	if v.Cookies != "" {
		req.cookies = []string{v.Cookies}
	}
	return req
}

// newDevice keeps an address only if it is one.
func newDevice(address, userAgent string) session.Device {
	parsed, _ := netip.ParseAddr(address) // the zero address is an unknown one
	return session.NewDevice(parsed, userAgent)
}

// appRequestOf checks the caller's permission, and reads the visit from the headers.
func (a *API) appRequestOf(r *http.Request, c *caller) (req appRequest, err error) {
	if !c.appSessions {
		return req, errNotAnApp
	}
	req = a.requestOf(&visit{
		Tokens: r.Header.Values(tokenHeader), Cookies: strings.Join(r.Header.Values(cookiesHeader), "; "),
		Address: r.Header.Get("Session-Address"), UserAgent: r.Header.Get("Session-User-Agent"),
	}, c)
	if r.URL.RawQuery == "" || !r.URL.Query().Has("passive") {
		return req, nil
	}
	req.IsPassive, err = strconv.ParseBool(r.URL.Query().Get("passive"))
	if err != nil {
		return req, invalid("passive", "must be true or false")
	}
	return req, nil
}

// forApp makes an operation of a route of the session API.
func (a *API) forApp(serve func(http.ResponseWriter, *http.Request, appRequest) error) operation {
	return func(w http.ResponseWriter, r *http.Request, c *caller) error {
		req, err := a.appRequestOf(r, c)
		if err != nil {
			return err
		}
		return serve(w, r, req)
	}
}

// load finds the session of the request's token, or else of an old system's cookie, or else of its seed.
func (a *API) load(ctx context.Context, req appRequest, s *session.Session) error {
	_, err := a.engine.Find(ctx, req, s)
	if err == nil && s.Status == session.Absent && req.seed != "" {
		return a.engine.FindSeeded(ctx, req, s, req.seed)
	}
	return err
}

// loadLive is load for a request that needs its session.
func (a *API) loadLive(ctx context.Context, req appRequest, s *session.Session) error {
	_, err := a.admit(ctx, req, s)
	return err
}

// admit is the session API's entrance. There is a principal only for a session that holds tokens.
func (a *API) admit(ctx context.Context, req appRequest, s *session.Session) (*admission.Principal, error) {
	if err := a.load(ctx, req, s); err != nil {
		return nil, err
	}
	if s.Status == session.Replaced {
		return nil, errTokenReplaced
	}
	if s.Status != session.Live {
		return nil, errNoAppSession
	}
	p, err := a.Gate.AppSession(ctx, s)
	// To an app, a refused user is a guest: its pages for signing in and out must still work.
	if errors.Is(err, session.ErrEnded) || errors.Is(err, admission.ErrUnknownProvider) || errors.Is(err, admission.ErrNotAllowed) {
		return nil, errNoAppSession
	}
	return p, err
}
