package api

import (
	"context"
	"errors"
	"iter"
	"net/http"
	"net/netip"
	"strconv"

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
	// call is the app's, and has the browser's credentials.
	call     *http.Request
	adopters middleware.Adopters
}

func (r appRequest) Credentials() []string { return r.call.Header.Values(tokenHeader) }
func (appRequest) Backups() []string       { return nil }

func (r appRequest) Foreign(ctx context.Context) iter.Seq2[*session.Foreign, error] {
	if r.call.Header.Get(cookiesHeader) == "" {
		return nil
	}
	// An adopter reads a request's cookies, and here those come under another name.
	withCookies := r.call.WithContext(ctx)
	withCookies.Header = http.Header{"Cookie": r.call.Header.Values(cookiesHeader)}
	return r.adopters.Find(withCookies)
}

// newDevice keeps an address only if it is one.
func newDevice(address, userAgent string) session.Device {
	parsed, _ := netip.ParseAddr(address) // the zero address is an unknown one
	return session.NewDevice(parsed, userAgent)
}

// appRequestOf checks the caller's permission, and reads what the app says of the browser.
func (a *API) appRequestOf(r *http.Request, c *caller) (req appRequest, err error) {
	if !c.appSessions {
		return req, forbidden("the session API: it needs app_sessions")
	}
	req.call, req.adopters = r, a.Adopters
	req.From = newDevice(r.Header.Get("Session-Address"), r.Header.Get("Session-User-Agent"))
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

// load finds the session of the request's token, or else of an old system's cookie.
func (a *API) load(ctx context.Context, req appRequest, s *session.Session) error {
	_, err := a.engine.Find(ctx, req, s)
	return err
}

// loadLive is load for a request that needs its session. It is the session API's entrance.
func (a *API) loadLive(ctx context.Context, req appRequest, s *session.Session) error {
	if err := a.load(ctx, req, s); err != nil {
		return err
	}
	switch {
	case s.Status == session.Replaced:
		return errTokenReplaced
	case s.Status != session.Live:
		return errNoAppSession
	case s.Grant == nil || a.Gate == nil: // the app has signed its user in, and has rules of its own
		return nil
	}
	_, err := a.Gate.Session(ctx, s)
	// To an app, a refused user is a guest: its pages for signing in and out must still work.
	if errors.Is(err, session.ErrEnded) || errors.Is(err, admission.ErrUnknownProvider) || errors.Is(err, admission.ErrNotAllowed) {
		return errNoAppSession
	}
	return err
}
