package api

import (
	"context"
	"errors"
	"net/http"
	"net/netip"
	"strconv"
	"strings"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/record"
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
	device  session.Device
	passive bool
}

func (r appRequest) Device() session.Device { return r.device }
func (r appRequest) Passive() bool          { return r.passive }
func (appRequest) CanDeliver() error        { return nil }
func (appRequest) TicketSeed() string       { return "" }

// newDevice keeps an address only if it is one. A browser chooses its user agent, so that is only cut short.
func newDevice(address, userAgent string) session.Device {
	const maxUserAgent = 256
	d := session.Device{UserAgent: strings.ToValidUTF8(userAgent[:min(len(userAgent), maxUserAgent)], "")}
	if parsed, err := netip.ParseAddr(address); err == nil {
		d.Address = parsed.Unmap().WithZone("").String()
	}
	return d
}

// appRequestOf checks the caller's permission, and reads what the app says of the browser.
func appRequestOf(r *http.Request, c *caller) (req appRequest, err error) {
	if !c.appSessions {
		return req, forbidden("the session API: it needs app_sessions")
	}
	req.device = newDevice(r.Header.Get("Session-Address"), r.Header.Get("Session-User-Agent"))
	if r.URL.RawQuery == "" || !r.URL.Query().Has("passive") {
		return req, nil
	}
	req.passive, err = strconv.ParseBool(r.URL.Query().Get("passive"))
	if err != nil {
		return req, invalid("passive", "must be true or false")
	}
	return req, nil
}

// forApp makes an operation of a route of the session API.
func forApp(serve func(http.ResponseWriter, *http.Request, appRequest) error) operation {
	return func(w http.ResponseWriter, r *http.Request, c *caller) error {
		req, err := appRequestOf(r, c)
		if err != nil {
			return err
		}
		return serve(w, r, req)
	}
}

// load finds the session of the request's token, or else of an old system's cookie.
func (a *API) load(ctx context.Context, r *http.Request, req appRequest, s *session.Session) error {
	if _, err := a.engine.Load(ctx, req, s, r.Header.Values(tokenHeader)); err != nil {
		return err
	}
	for _, find := range a.Adopters {
		if s.Status != session.Absent || r.Header.Get(cookiesHeader) == "" {
			break
		}
		browser := &http.Request{Header: http.Header{"Cookie": r.Header.Values(cookiesHeader)}}
		old, err := find(browser.WithContext(ctx))
		if err != nil {
			return record.Unavailable(err)
		}
		if old == nil {
			continue
		}
		err = a.engine.Adopt(ctx, req, s, session.Foreign{ID: old.ID, User: old.User, Data: old.Data, Expires: old.Expires})
		if errors.Is(err, session.ErrTooLarge) {
			a.Events.Emit(ctx, event.Event{Kind: event.Warning, Reason: "adoption", Err: err})
		} else if err != nil {
			return err
		}
	}
	return nil
}

// loadLive is load for a request that needs its session.
func (a *API) loadLive(r *http.Request, req appRequest, s *session.Session) error {
	if err := a.load(r.Context(), r, req, s); err != nil {
		return err
	}
	switch s.Status {
	case session.Live:
		return nil
	case session.Replaced:
		return errTokenReplaced
	default:
		return errNoAppSession
	}
}
