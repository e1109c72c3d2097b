package mcp

import (
	"context"
	"math/bits"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"
	"unicode"

	"github.com/coatcheck/coatcheck/internal/admission"
	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/signin"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// A client gets its user's account, and one of theirs at each of the route's services. This file
// sees to it that the user has chosen each, or has just signed in to it themselves.
//
// What they have chosen at a service is a pick: the mark of an account that they were shown, or newAccount.

const (
	newAccount = "new"
	markLength = 12
	// pickField, followed by a service's name, is the field of a form that has the pick there.
	pickField = "account."
)

// pickOf stands for one account of one user's.
func pickOf(user string, c connection.Connection) string {
	return signin.Fingerprint(strings.Join([]string{user, c.Provider, c.Label, c.Account.Subject, signin.DisplayName(c.Account)}, "\n"))[:markLength]
}

// A serviceSet has a bit for each of a route's services, of which there are at most 8.
type serviceSet uint8

func (set serviceSet) has(i int) bool { return set&(1<<i) != 0 }
func (set *serviceSet) add(i int)     { *set |= 1 << i }
func (set *serviceSet) remove(i int)  { *set &^= 1 << i }

// last returns the highest in the set, or 0.
func (set serviceSet) last() int { return max(0, bits.Len8(uint8(set))-1) }

func (s *Server) servicesOf(resource *Resource) (services []*oauth.Provider) {
	for _, name := range resource.route.Tokens {
		services = append(services, s.config.Services.Vault.Provider(name))
	}
	return services
}

// A need is one of a route's services, and how far a user has come with it.
type need struct {
	place    int // among the route's services
	service  *oauth.Provider
	accounts []connection.Connection
	// account is the one that the client is to get, or nil if there is none yet.
	account *connection.Connection
	// isChosen is whether the user has chosen that, or a new one.
	isChosen bool
}

// needsOf returns a user's at a resource. Connected are the accounts that they have connected on the way.
func (s *Server) needsOf(ctx context.Context, p *pending, user string, connected session.Bindings, resource *Resource) ([]need, error) {
	var needs []need
	for i, service := range s.servicesOf(resource) {
		accounts, err := s.config.Services.Vault.Accounts(ctx, user, service.Name())
		if err != nil {
			return nil, err
		}
		n, pick := need{place: i, service: service, accounts: accounts}, pickAt(p.picks, i)
		made, isMade := connected.At(service.Name())
		chosen := slices.IndexFunc(accounts, func(c connection.Connection) bool {
			if isMade && p.tried.has(i) {
				return c.Binding() == made
			}
			return pickOf(user, c) == pick
		})
		switch {
		case chosen >= 0:
			n.account, n.isChosen = &accounts[chosen], true
		case pick == newAccount:
			n.isChosen = true
		case len(accounts) == 1:
			n.account = &accounts[0]
		}
		needs = append(needs, n)
	}
	return needs, nil
}

func pickAt(picks []string, i int) string {
	if i < len(picks) {
		return picks[i]
	}
	return noPick
}

// isOpen reports whether the user has several accounts, and has yet to say which.
func (n need) isOpen() bool { return !n.isChosen && len(n.accounts) > 1 }

// isUnseen reports whether the client would get an account that has a name which its user has not been shown.
func (n need) isUnseen() bool {
	if n.isChosen || n.account == nil {
		return false
	}
	return n.account.Label != "" || signin.DisplayName(n.account.Account) != ""
}

// wanted returns what the user is to connect, if the need is not met.
func (n need) wanted() signin.Wanted {
	if n.account != nil {
		return signin.Wanted{Service: n.service, Label: n.account.Label}
	}
	return signin.Wanted{Service: n.service, IsNew: len(n.accounts) > 0}
}

// choice returns the field in which a user picks the account. It has no options if they have none.
func (n need) choice(user string) pages.Choice {
	choice := pages.Choice{Field: pickField + n.service.Name(), Title: "Your account at " + n.service.Title(), Chosen: noPick}
	if len(n.accounts) == 0 {
		return choice
	}
	for _, c := range n.accounts {
		choice.Options = append(choice.Options, pages.Option{Value: pickOf(user, c), Text: signin.AccountName(c)})
	}
	choice.Options = append(choice.Options, pages.Option{Value: newAccount, Text: "Connect another account…"})
	switch {
	case n.account != nil:
		choice.Chosen = pickOf(user, *n.account)
	case n.isChosen:
		choice.Chosen = newAccount
	default:
		choice.Chosen = choice.Options[0].Value
	}
	return choice
}

// noPick keeps the place of a service at which nothing was shown.
const noPick = "-"

// takePicks sets p's picks to those that a page had chosen, unless its user has changed them in the form.
func (p *pending) takePicks(shown []string, form url.Values, resource *Resource) {
	p.picks = nil
	for i, name := range resource.route.Tokens {
		pick := pickAt(shown, i)
		if changed := form.Get(pickField + name); changed != "" && changed != pick {
			pick = changed
			p.tried.remove(i) // what they connected there before no longer counts
		}
		if len(pick) > markLength || strings.ContainsFunc(pick, unicode.IsSpace) {
			pick = noPick
		}
		p.picks = append(p.picks, pick)
	}
}

// lacksScope reports whether c is known to lack a scope that a new connection to service would ask for.
func lacksScope(ctx context.Context, service *oauth.Provider, c connection.Connection) bool {
	if len(c.Scopes) == 0 {
		return false // a provider need not say which it gave
	}
	return slices.ContainsFunc(service.Powers(ctx), func(asked string) bool {
		// Providers leave these out of their replies, or rename them.
		isAboutSignIn := slices.Contains([]string{"openid", "email", "profile", "offline_access"}, asked)
		// Some add or remove their API's address, as in https://graph.microsoft.com/User.Read.
		isGiven := slices.ContainsFunc(c.Scopes, func(given string) bool { return strings.EqualFold(path.Base(given), path.Base(asked)) })
		return !isGiven && !isAboutSignIn && !service.IsOptional(asked)
	})
}

// needsConfirming reports whether the client would get an account that its user has neither been shown nor just chosen.
func (p *pending) needsConfirming(user string, needs []need) bool {
	isOtherUser := p.shownUser != "" && p.shownUser != signin.Fingerprint(user)
	return p.mustConfirm || isOtherUser || slices.ContainsFunc(needs, need.isUnseen)
}

// askToConfirm names the accounts that the client is about to get, and lets the user choose others.
func (s *Server) askToConfirm(w http.ResponseWriter, p *pending, user *admission.Account, needs []need, resource *Resource) {
	name, shown := signin.DisplayName(user.Identity), []string{signin.Fingerprint(user.User())}
	var choices []pages.Choice
	for _, n := range needs {
		choice := n.choice(user.User())
		shown = append(shown, choice.Chosen)
		if choice.Options != nil {
			choices = append(choices, choice)
		}
	}
	confirm := s.button("Continue", p, confirmDecision, "accounts", strings.Join(shown, " "))
	confirm.Choices = choices
	pages.Message{
		Title: "Continue as " + name + "?", Text: p.client.Name + " will use " + resource.id + " as " + name + ".",
		Links: []pages.Link{confirm, pages.AnotherAccount(s.config.Flows.ErrandURL(p.id)), s.cancelLink(p, consentDeclined)},
	}.Write(w, http.StatusOK)
}

// confirm takes the answer to that page. If the accounts have changed since, it is shown again.
func (s *Server) confirm(w http.ResponseWriter, r *http.Request, p *pending, form url.Values) {
	shown, resource := strings.Fields(form.Get("accounts")), s.resourceWithID(p.client.Resource)
	if resource != nil && len(shown) > 0 && len(shown[0]) == len(signin.Fingerprint("")) {
		p.shownUser, p.mustConfirm = shown[0], false
		p.takePicks(shown[1:], form, resource)
	}
	s.proceed(w, r, p)
}
