package mcp

import (
	"context"
	"net/http"
	"path"
	"slices"
	"strings"

	"github.com/coatcheck/coatcheck/internal/admission"
	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/signin"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// A client gets two accounts: its user's, and theirs at the route's service. This file
// sees to it that the user was shown each, or has just signed in to it themselves.

// browserAccount returns who is signed in to this browser, or nil.
func (s *Server) browserAccount(ctx context.Context) *admission.Account {
	live, _ := s.config.Sessions.Live(ctx)
	g, _ := grant.Decode(live.Grant) // one that cannot be read names nobody
	if g == nil || g.FromApp {
		return nil
	}
	return &admission.Account{Provider: g.Provider, Identity: g.Identity()}
}

// connectionOf returns a user's connection to the resource's service, or the zero value.
func (s *Server) connectionOf(ctx context.Context, user string, resource *Resource) (connection.Connection, error) {
	if resource.service == nil || user == "" {
		return connection.Connection{}, nil
	}
	list, err := s.config.Vault.List(ctx, user)
	for _, c := range list {
		if c.Provider == resource.service.Name() {
			return c, nil
		}
	}
	return connection.Connection{}, err
}

// connectionMark stands for the account of a user's connection.
func connectionMark(user string, c connection.Connection) string {
	return signin.Fingerprint(user + "\n" + c.Account.Subject + "\n" + signin.DisplayName(c.Account))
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
func (p *pending) needsConfirming(user string, c connection.Connection) bool {
	isOtherUser := p.shownUser != "" && p.shownUser != signin.Fingerprint(user)
	isOldConnection := signin.DisplayName(c.Account) != "" && !p.triedService
	isUnseenConnection := isOldConnection && p.shownConnection != connectionMark(user, c)
	return p.mustConfirm || isOtherUser || isUnseenConnection
}

// askToConfirm names the accounts that the client is about to get.
func (s *Server) askToConfirm(w http.ResponseWriter, p *pending, user *admission.Account, c connection.Connection, resource *Resource) {
	name := signin.DisplayName(user.Identity)
	text := p.client.Name + " will use " + resource.id + " as " + name + "."
	if there := signin.DisplayName(c.Account); there != "" {
		text += " The server will use your account " + there + " at " + resource.service.Title() + "."
	}
	pages.Message{Title: "Continue as " + name + "?", Text: text, Links: []pages.Link{
		s.button("Continue", p, confirmDecision, "accounts", connectionMark(user.User(), c)),
		pages.AnotherAccount(s.config.Flows.ErrandURL(p.id)),
		s.cancelLink(p, consentDeclined),
	}}.Write(w, http.StatusOK)
}
