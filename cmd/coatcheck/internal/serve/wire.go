package serve

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/api"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/gateway"
)

// wire builds the handlers for s, and looks the providers up.
func (srv *Server) wire(ctx context.Context, s *config.Settings) (*wiring, error) {
	if err := srv.checkEviction(ctx, s); err != nil {
		return nil, err
	}
	c, err := srv.core.withSettings(s, srv.wired)
	if err != nil {
		return nil, err
	}
	w := &wiring{core: c}
	err = srv.buildHandlers(ctx, w)
	if err == nil {
		w.undiscovered, err = c.discover(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, c.Close(ctx))
	}
	return w, nil
}

func (srv *Server) buildHandlers(ctx context.Context, w *wiring) (err error) {
	c, s := w.core, w.core.settings
	w.gateway, err = gateway.New(s, c.events)
	if err != nil {
		return err
	}
	options, appAdopters, err := c.adopters(ctx)
	if err != nil {
		return err
	}
	sessions := c.sessionConfig()
	sessions.OnLoad, sessions.ErrorPage = gateway.NoteUser, w.gateway.ErrorPage
	sessions.Cookie.Insecure = strings.HasPrefix(strings.ToLower(s.PublicURL), "http:")
	sessions.TrustedProxies, err = s.Proxies()
	if err != nil {
		return err
	}
	for _, o := range append(slices.Clip(s.TrustedOrigins), s.PublicURL) {
		sessions.TrustedOrigins = append(sessions.TrustedOrigins, strings.ToLower(strings.TrimSuffix(o, "/")))
	}
	// Over plain HTTP the cookie has no prefix, and apps use its default name too, as Flask does.
	if sessions.Cookie.Insecure && s.CookieName == "session" {
		sessions.TicketName = "coatcheck-session"
	}
	if err := c.build(sessions, s.PublicURL, w.gateway.Allow, options...); err != nil {
		return err
	}
	w.public = w.gateway.Handler(gateway.Parts{
		Sessions: c.Sessions, Gate: c.Gate, Flows: c.Flows, Vault: c.Vault, Transport: c.transport,
		Draining: srv.draining, Observe: srv.requestObserver(s.AccessLog), AuditLog: srv.auditLog,
	})
	if srv.admin != nil {
		private := &api.API{
			Sessions: c.Sessions, Vault: c.Vault, Flows: c.Flows, Tokens: s.AllAdminTokens(), SignIns: c.Operator.SignIns, Names: c.Operator.Names,
			Ready: c.ready, Metrics: srv.metricsHandler, Events: c.events, Adopters: appAdopters, AuditLog: srv.auditLog,
			Gate: c.Gate, PassRoutes: s.PassRoutes(), NoPages: s.Embedded && srv.started.PublicURL == "",
		}
		w.admin = private.Handler()
	}
	return nil
}
