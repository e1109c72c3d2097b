package login

import (
	"context"
	"errors"
	"net/http"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/internal/bridge"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/record"
)

// fresh refreshes the session's grant if that is due, and applies Allow.
func (f *Flows) fresh(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx := r.Context()
		current, ok := f.requests.Current(ctx)
		if !ok || current.Grant == nil {
			if ok && f.gateway() != nil {
				f.requests.Degrade(ctx, nil)
			}
			next.ServeHTTP(w, r)
			return
		}
		s := &signedIn{flows: f, key: current.Key}
		err := s.begin(ctx, current.Grant)
		if err == nil {
			inner := r.WithContext(context.WithValue(ctx, bridge.LoginKey{Sessions: f.engine}, s))
			defer func() { r.Pattern = inner.Pattern }() // r is the sessions' own copy, and they pass it on outwards
			next.ServeHTTP(w, inner)
			return
		}
		f.refuse(w, r, next, s, err)
	})
}

// returnAddress returns the address that r's user had asked for.
func (f *Flows) returnAddress(r *http.Request) string {
	if gateway := f.gateway(); gateway != nil {
		return gateway.ReturnAddress(r)
	}
	return r.URL.RequestURI()
}

// signedInAs returns the request's user, on a route that does not go through fresh.
func (f *Flows) signedInAs(ctx context.Context) string {
	current, _ := f.requests.Current(ctx)
	if current.Grant == nil && f.gateway() != nil {
		return ""
	}
	return current.User
}

// refuse answers a request whose grant does not admit it, because of err. Where
// the route is open to guests, the request goes on as one's.
func (f *Flows) refuse(w http.ResponseWriter, r *http.Request, next http.Handler, s *signedIn, err error) {
	if errors.Is(err, errUnknownProvider) {
		f.requests.Degrade(r.Context(), nil) // a guest, who can sign in or out
		next.ServeHTTP(w, r)
		return
	}
	optional := f.requests.Degrade(r.Context(), err)
	switch {
	case optional, errors.Is(err, coatcheck.ErrEnded):
		next.ServeHTTP(w, r)
	case errors.Is(err, bridge.ErrNotAllowed):
		f.forbid(w, r, s.account(), f.returnAddress(r), f.url("/logout"))
	default:
		f.sessions.Error(w, r, err)
	}
}

func (s *signedIn) begin(ctx context.Context, body []byte) (err error) {
	f := s.flows
	s.grant, err = grant.Decode(body)
	if err != nil {
		return err
	}
	if f.signIns[s.grant.Provider] == nil && (s.grant.Access != "" || s.grant.Refresh != "") {
		return errUnknownProvider
	}
	return s.admit(ctx)
}

// admit refreshes the grant if that is due, and decides whether its user may come in.
func (s *signedIn) admit(ctx context.Context) error {
	f := s.flows
	if err := s.refresh(ctx, grant.Need{Grace: f.config.Grace}); err != nil {
		return err
	}
	now := f.clock.Now()
	switch {
	case s.grant.ClaimsCount(now, f.config.Grace):
	case s.grant.ClaimsMayReturn():
		return &record.Outage{Cause: errStaleClaims, RetryAfter: s.grant.NotBefore.Sub(now)}
	default:
		return coatcheck.ErrEnded // a guest, until a sign-in brings new claims
	}
	if !f.allows(s.account()) {
		return bridge.ErrNotAllowed
	}
	return nil
}

// allows applies Allow, which is nil only where the app signs its users in by itself.
func (f *Flows) allows(a Account) bool { return f.config.Allow == nil || f.config.Allow(a) }

// Recheck is admit for a stream, whose session has just been read again.
func (s *signedIn) Recheck(ctx context.Context) error {
	f := s.flows
	current, ok := f.requests.Current(ctx)
	if !ok || current.Key != s.key {
		return nil // the handler has signed someone else in
	}
	g, err := grant.Decode(current.Grant)
	if g == nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.grant = g
	err = s.admit(ctx)
	if errors.Is(err, bridge.ErrNotAllowed) {
		return coatcheck.ErrEnded
	}
	// A stream outlasts an outage, for as long as its user's claims count.
	if now := f.clock.Now(); errors.Is(err, coatcheck.ErrUnavailable) && s.grant.ClaimsCount(now, f.config.Grace) &&
		(s.grant.Valid(now) || now.Sub(s.grant.Expires) < f.config.Grace) {
		if !f.allows(s.account()) {
			return coatcheck.ErrEnded
		}
		return nil
	}
	return err
}
