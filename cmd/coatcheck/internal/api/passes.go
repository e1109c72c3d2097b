package api

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/pass"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/pages"
	"github.com/coatcheck/coatcheck/store"
)

const usualPassLife, longestPassLife = time.Hour, 24 * time.Hour

// passReply has the pass itself only when that has just been made.
type passReply struct {
	ID        string   `json:"id"`
	Pass      string   `json:"pass,omitempty"`
	ExpiresAt int64    `json:"expires_at"`
	Name      string   `json:"name"`
	Routes    []string `json:"routes"`
	Methods   []string `json:"methods,omitempty"`
	Tools     []string `json:"tools,omitempty"`
	CreatedAt int64    `json:"created_at"`
	LastUsed  *int64   `json:"last_used"`
}

func passOf(p *session.Pass) passReply {
	return passReply{
		ID: p.ID, ExpiresAt: p.Expires.Unix(), Name: p.Name, Routes: p.Routes, Methods: p.Methods, Tools: p.Tools,
		CreatedAt: p.Created.Unix(), LastUsed: unixOrNull(p.LastUsed),
	}
}

func (c *caller) mayMakePassFor(routes []string) bool {
	isBeyond := func(route string) bool { return !slices.Contains(c.passRoutes, route) }
	return slices.Contains(c.passRoutes, "*") || !slices.ContainsFunc(routes, isBeyond)
}

// mayEnd reports whether the caller may see a pass, and revoke it: it could end the session, or has made such passes.
func (c *caller) mayEnd(p *session.Pass) bool {
	couldHaveMade := !p.HasOwnSession() && c.mayMakePassFor(p.Routes)
	return c.sessions || c.appSessions || couldHaveMade
}

// sessionOfPasses returns the session in the path. To an app, another's does not exist.
func (a *API) sessionOfPasses(r *http.Request, c *caller) (key store.Key, s session.State, err error) {
	if len(c.passRoutes) == 0 && !c.sessions && !c.appSessions {
		return key, s, forbidden("passes")
	}
	if err := checkUser(r.PathValue("user")); err != nil {
		return key, s, err
	}
	key, err = a.engine.KeyOf(r.PathValue("user"), r.PathValue("id"))
	if err == nil {
		s, err = a.engine.Inspect(r.Context(), key)
	}
	if err == nil && c.appSessions && !c.sessions && !s.CountsFor(c.app) {
		err = session.ErrNoSession
	}
	return key, s, err
}

type passBody struct {
	Name      *string           `json:"name"`
	Routes    []string          `json:"routes"`
	Methods   []string          `json:"methods"`
	Tools     []string          `json:"tools"`
	Accounts  map[string]string `json:"accounts"`
	ExpiresIn *int64            `json:"expires_in"`
}

func (a *API) createPass(w http.ResponseWriter, r *http.Request, c *caller) error {
	if len(c.passRoutes) == 0 {
		return forbidden("passes")
	}
	body, err := readBody[passBody](w, r)
	if err != nil {
		return err
	}
	seconds := *cmp.Or(body.ExpiresIn, new(int64(usualPassLife/time.Second)))
	if most := int64(longestPassLife / time.Second); seconds < 1 || seconds > most {
		return invalid("expires_in", fmt.Sprintf("must be from 1 to %d seconds", most))
	}
	request := pass.Request{Name: *cmp.Or(body.Name, &c.name), Routes: body.Routes, Methods: body.Methods, Tools: body.Tools, Accounts: body.Accounts}
	draft, err := request.Check(a.PassRoutes)
	if err != nil {
		return err
	}
	if !c.mayMakePassFor(draft.Pass.Routes) {
		return &problem{http.StatusForbidden, "forbidden", "routes", "routes has one that is not under this admin token's passes"}
	}
	key, s, err := a.sessionOfPasses(r, c)
	if err != nil {
		return err
	}
	if s.IsOfPass() {
		return invalid("id", "is that of a user's own pass, from which no other can be made")
	}
	if err := cmp.Or(checkOptIn(&s, draft.Routes), draft.Bind(r.Context(), a.Vault, s.User, s.Bindings)); err != nil {
		return err
	}
	draft.Pass.Maker = c.name
	made, token, err := a.engine.AddPass(r.Context(), key, draft.Pass, time.Duration(seconds)*time.Second)
	if errors.Is(err, session.ErrTooLarge) {
		err = session.ErrTooManyPasses
	}
	if err == nil {
		reply := passOf(&made)
		reply.Pass = token.Reveal()
		pages.JSON(w, http.StatusCreated, reply)
	}
	return err
}

// checkOptIn refuses a pass that the gateway would refuse at each call.
func checkOptIn(s *session.State, routes []pass.Route) error {
	g, err := grant.Decode(s.Grant)
	isFromApp := g == nil || g.FromApp
	if err == nil && isFromApp && slices.ContainsFunc(routes, func(r pass.Route) bool { return !r.ForApps }) {
		return invalid("routes", "must each have app_passes: true, since an app has made this session")
	}
	return err
}

func (a *API) listPasses(w http.ResponseWriter, r *http.Request, c *caller) error {
	_, s, err := a.sessionOfPasses(r, c)
	if err != nil {
		return err
	}
	passes, _ := s.Passes(a.engine.Clock().Now()) // one that we cannot read ends with its session
	list := []passReply{}
	for _, p := range passes {
		if c.mayEnd(&p) {
			list = append(list, passOf(&p))
		}
	}
	pages.JSON(w, http.StatusOK, map[string][]passReply{"passes": list})
	return nil
}

func (a *API) revokePass(w http.ResponseWriter, r *http.Request, c *caller) error {
	r = r.WithContext(record.Urgent(r.Context()))
	key, _, err := a.sessionOfPasses(r, c)
	if err != nil {
		return err
	}
	return noContent(w, a.engine.EndPass(r.Context(), key, r.PathValue("pass"), c.mayEnd))
}
