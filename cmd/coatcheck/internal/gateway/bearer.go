package gateway

import (
	"context"
	"crypto/sha256"
	"errors"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/hidden"
	"github.com/coatcheck/coatcheck/internal/oauth/oauthjson"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/web/clientaddr"
	"github.com/coatcheck/coatcheck/internal/web/header"
	"github.com/coatcheck/coatcheck/internal/web/pages"
	"github.com/coatcheck/coatcheck/login"
	"github.com/coatcheck/coatcheck/provider"
	"github.com/coatcheck/coatcheck/secret"
)

// This file lets API clients in by a JWT. They have no session, so the store is not asked.

const (
	maxBearerBytes = 64 << 10
	// A token is verified again after rememberFor. What is remembered takes up to about rememberBytes.
	rememberFor   = time.Minute
	rememberBytes = 8 << 20
)

// A verifier checks bearer tokens, and remembers the good ones briefly.
type verifier struct {
	providers []*provider.Provider

	mu    sync.Mutex
	good  map[[sha256.Size]byte]verified
	bytes int
}

type verified struct {
	*person
	until time.Time
}

func (g *Gateway) newVerifier() *verifier {
	v := &verifier{good: map[[sha256.Size]byte]verified{}}
	for _, name := range slices.Sorted(maps.Keys(g.Providers)) {
		if len(g.settings.Providers[name].BearerAudiences) > 0 {
			v.providers = append(v.providers, g.Providers[name])
		}
	}
	return v
}

func (v *verifier) recall(key [sha256.Size]byte) *person {
	v.mu.Lock()
	defer v.mu.Unlock()
	if known, ok := v.good[key]; ok && time.Now().Before(known.until) {
		return known.person
	}
	return nil
}

func (v *verifier) remember(key [sha256.Size]byte, p *person) {
	v.mu.Lock()
	defer v.mu.Unlock()
	size := 2 * len(p.jwt) // the token, and what was read from it
	if v.bytes+size > rememberBytes {
		clear(v.good)
		v.bytes = 0
	}
	v.good[key] = verified{p, time.Now().Add(min(rememberFor, time.Until(p.claimTime("exp"))))}
	v.bytes += size
}

// claimTime reads a time from a bearer's token. A missing one is long ago.
func (p *person) claimTime(name string) time.Time {
	seconds, _ := strconv.ParseFloat(strings.Join(oauthjson.Claims(p.jwt).Values(name), " "), 64)
	return time.Unix(int64(min(seconds, 1<<40)), 0)
}

// bearerToken returns "" unless the request has one, and some provider's are accepted.
func (g *Gateway) bearerToken(r *http.Request) secret.String {
	if len(g.verifier.providers) == 0 {
		return ""
	}
	token, _ := header.Bearer(r.Header)
	return secret.String(token)
}

var errOddBearer = errors.New("the bearer token is over 64 KiB, or there is a second Authorization header")

// verifyBearer returns an error that wraps [record.ErrUnavailable] if the token may be good.
func (g *Gateway) verifyBearer(r *http.Request, token secret.String) (*person, error) {
	// The app could read the other header, and take it for checked.
	if len(token) > maxBearerBytes || len(r.Header["Authorization"]) > 1 {
		return nil, errOddBearer
	}
	key := sha256.Sum256([]byte(token))
	if p := g.verifier.recall(key); p != nil {
		return p, nil
	}
	var failures error
	for _, issuer := range g.verifier.providers {
		id, err := hidden.Of(issuer).VerifyBearer(r.Context(), token)
		if err == nil {
			p := g.person(login.Account{Provider: issuer.Name(), Identity: id}, token)
			g.verifier.remember(key, p)
			return p, nil
		}
		if failure, ok := errors.AsType[*provider.Error](err); !ok || !failure.Dead {
			err = record.Unavailable(err)
		}
		failures = errors.Join(failures, err)
	}
	return nil, failures
}

type bearerKey struct{}

// serveBearer answers a request by its bearer token, and reports whether it did.
// A token that we do not accept may be the app's own, beside a session or on a public route.
func (g *Gateway) serveBearer(w http.ResponseWriter, r *http.Request, public bool, next http.HandlerFunc) bool {
	token := g.bearerToken(r)
	if token == "" {
		return false
	}
	p, err := g.verifyBearer(r, token)
	switch {
	case err != nil && public, err != nil && g.hasTicket(r), err == nil && public && !g.policy.Admits(&p.Person):
		return false
	case errors.Is(err, record.ErrUnavailable):
		g.Sessions.Error(w, r, err)
	case err != nil:
		g.events.Emit(r.Context(), event.Event{Kind: event.InvalidCredentials, Reason: "bearer_token", Address: clientaddr.Text(g.proxies.Client(r)), Err: err})
		g.unauthorized(w, r)
	default:
		noteUser(r.Context(), p.ID())
		r = r.WithContext(context.WithValue(r.Context(), bearerKey{}, p))
		if g.policy.Admits(&p.Person) {
			next(w, r)
		} else {
			g.logRefusal(p)
			g.forbid(w, r)
		}
	}
	return true
}

// challenge says, on a 401, that a bearer token would do, or did not (RFC 6750, section 3).
func (g *Gateway) challenge(w http.ResponseWriter, r *http.Request) {
	if g.bearerToken(r) != "" {
		w.Header().Set("WWW-Authenticate", `Bearer error="invalid_token"`)
	} else if len(g.verifier.providers) > 0 {
		w.Header().Set("WWW-Authenticate", "Bearer")
	}
}

// canRedirect reports whether a browser is loading a page, and so can go to sign in and come back.
func (g *Gateway) canRedirect(r *http.Request) bool {
	return pages.IsPageLoad(r) && (r.Method == http.MethodGet || r.Method == http.MethodHead) && g.bearerToken(r) == ""
}
