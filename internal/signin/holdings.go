package signin

import (
	"context"
	"slices"
	"strings"

	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/pages"
	"github.com/coatcheck/coatcheck/store"
)

// Holdings are all that can act as one user, as their account page shows it.
type holdings struct {
	// devices are their browsers and clients, the last seen first. Access is by a client's session id.
	devices []session.Info
	access  map[string]pages.Access
	// passes are the newest first.
	passes  []pages.Pass
	waiting []pages.WaitingCall
	uses    []use
}

// A use is the name of a client or a pass, and an account that it has been given.
type use struct {
	name    string
	account session.Binding
}

func (f *Flows) holdingsOf(ctx context.Context, user string) (*holdings, error) {
	h := &holdings{access: map[string]pages.Access{}}
	err := f.engine.Each(ctx, user, func(key store.Key, s *session.State) {
		info := f.engine.Info(key, s)
		if !s.IsOfPass() {
			h.devices = append(h.devices, info)
		}
		passes, _ := s.Passes(f.clock.Now()) // one that we cannot read ends with its session
		for _, p := range passes {
			f.addPass(h, info.ID, &p)
		}
		if f.delegate == nil {
			return
		}
		access, services := f.delegate.Describe(info.ID, s)
		h.access[info.ID], h.waiting = access, append(h.waiting, access.Waiting...)
		for _, provider := range services {
			account, _ := s.Bindings.At(provider)
			h.uses = append(h.uses, use{info.Client, account})
		}
	})
	slices.SortFunc(h.devices, session.LastSeenFirst)
	slices.SortFunc(h.passes, func(a, b pages.Pass) int { return b.Created.Compare(a.Created) })
	slices.SortFunc(h.waiting, func(a, b pages.WaitingCall) int { return strings.Compare(a.URL, b.URL) })
	return h, err
}

func (f *Flows) addPass(h *holdings, sessionID string, p *session.Pass) {
	row := pages.Pass{
		ID: sessionID + "." + p.ID, Name: p.Name, Maker: p.Maker, Routes: p.Routes, Methods: p.Methods, Tools: p.Tools,
		Created: p.Created, Expires: p.Expires, LastUsed: p.LastUsed,
	}
	for _, account := range p.Bindings {
		if service := f.services[account.Provider]; service != nil {
			row.Accounts = append(row.Accounts, WithLabel(service.Title(), account.Label))
		}
		h.uses = append(h.uses, use{p.Name, account})
	}
	h.passes = append(h.passes, row)
}

// usersOf returns the names of the clients and passes that use c.
func (h *holdings) usersOf(c connection.Connection) (names []string) {
	for _, u := range h.uses {
		isSameAccount := connection.MayBeSame(u.account.Subject, c.Account.Subject)
		if u.account.Provider == c.Provider && connection.SameLabel(u.account.Label, c.Label) && isSameAccount {
			names = append(names, u.name)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}
