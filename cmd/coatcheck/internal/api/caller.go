package api

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"net/http"
	"slices"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/clientaddr"
	"github.com/coatcheck/coatcheck/internal/web/header"
)

// A caller is the holder of one admin token.
type caller struct {
	name string
	hash [sha256.Size]byte
	// providers is nil for a caller who may use all.
	providers []string
	// passRoutes are those for which it may make passes, or *.
	passRoutes  []string
	sessions    bool
	appSessions bool
	app         session.App
	address     string
}

type callers []caller

func newCallers(tokens []config.AdminToken) callers {
	all, hasSeveralApps := make(callers, len(tokens)), len(config.Apps(tokens)) > 1
	for i, t := range tokens {
		all[i] = caller{name: t.Name, hash: sha256.Sum256([]byte(t.Token)), passRoutes: t.Passes, sessions: t.Sessions, appSessions: t.AppSessions}
		all[i].app = session.App{Name: t.AppName(), HasNeighbours: hasSeveralApps}
		if !slices.Contains(t.Providers, "*") {
			all[i].providers = append([]string{}, t.Providers...)
		}
	}
	return all
}

// find compares hashes with every caller's, so that its time says nothing of
// any token's content or length.
func (all callers) find(r *http.Request) (found *caller) {
	token, _ := header.Bearer(r.Header)
	if token == "" {
		return nil
	}
	hash := sha256.Sum256([]byte(token))
	for i := range all {
		if subtle.ConstantTimeCompare(hash[:], all[i].hash[:]) == 1 {
			found = &all[i]
		}
	}
	return found
}

func (c *caller) mayUse(providerName string) bool {
	return c.providers == nil || slices.Contains(c.providers, providerName)
}

func (c *caller) mayUseSome() bool { return c.providers == nil || len(c.providers) > 0 }

// mayRead reports whether the caller may have a session's data.
func (c *caller) mayRead(s *session.State) bool {
	return c.appSessions && s.CountsFor(c.app)
}

func forbidden(what string) error {
	return &problem{http.StatusForbidden, "forbidden", "", "this admin token may not use " + what}
}

func address(r *http.Request) string { return clientaddr.Text(clientaddr.Proxies(nil).Client(r)) }

type callerKey struct{}

func withCaller(ctx context.Context, c *caller, address string) context.Context {
	here := *c
	here.address = address
	return context.WithValue(ctx, callerKey{}, &here)
}

func callerOf(ctx context.Context) *caller {
	c, _ := ctx.Value(callerKey{}).(*caller)
	return c
}

// Attribute returns a handler that adds to each event the admin token that caused it.
func Attribute(next event.Handler) event.Handler {
	return func(ctx context.Context, e event.Event) {
		if e.Kind != event.StoreCall {
			if c := callerOf(ctx); c != nil {
				e.Actor, e.Address = c.name, c.address
			}
		}
		next.Emit(ctx, e)
	}
}
