// Package servicetoken gets the tokens that a request takes to its route's upstream, whether that is
// a service's own API or an MCP server, and whoever has sent it: a browser, a client or an agent with a pass.
//
// It keeps a client or a pass to the account that it was given, and has a token replaced if it is refused.
package servicetoken

import (
	"context"
	"errors"
	"net/http"
	"slices"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/policy"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve/logqueue"
	"github.com/coatcheck/coatcheck/internal/admission"
	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/secret"
)

// A Source has users' tokens.
type Source struct {
	Vault *connection.Vault
	// AuditLog, while it is stalled, keeps tokens from being handed out. It may be nil.
	AuditLog  *logqueue.Queue
	Transport http.RoundTripper
}

// A MissingError says that only its user can get a request one of its tokens, by connecting.
type MissingError struct {
	Account session.Binding
	// Cause is [connection.ErrNotConnected], [connection.ErrOtherAccount], [connection.ErrNeedsConsent] or [ErrKeyRefused].
	Cause error
}

// ErrKeyRefused says that a service has answered 401 to a pasted key, which stays in use.
var ErrKeyRefused = errors.New("the service has refused the key")

func (e *MissingError) Error() string { return e.Account.Provider + ": " + e.Cause.Error() }
func (e *MissingError) Unwrap() error { return e.Cause }

// IsMissing reports whether err is a [MissingError].
func IsMissing(err error) bool {
	_, ok := errors.AsType[*MissingError](err)
	return ok
}

// A Set is the tokens of one request. It is empty for a route that has none.
type Set struct {
	source *Source
	who    *admission.Principal
	route  *policy.Route
	// loans are in the order of the route's tokens.
	loans []connection.Loan
}

// Borrow returns who's tokens for a route.
func (s *Source) Borrow(ctx context.Context, who *admission.Principal, route *policy.Route) (*Set, error) {
	set := &Set{s, who, route, make([]connection.Loan, len(route.Tokens))}
	for i := range set.loans {
		if err := set.borrow(ctx, i, ""); err != nil {
			return nil, err
		}
	}
	return set, nil
}

// borrow gets the route's i-th token. Rejected is one that its upstream has refused, or "".
func (t *Set) borrow(ctx context.Context, i int, rejected secret.String) (err error) {
	if err := t.source.AuditLog.Stalled(); err != nil {
		return err
	}
	account, keepsToIt := t.who.Binding(t.route.Tokens[i])
	if holds, canRefresh := t.who.HoldsAppsToken(account.Provider); holds && account.Label == "" {
		token, err := t.who.HandOut(ctx, rejected)
		t.loans[i] = connection.Loan{Access: token.Access, CanRefresh: canRefresh}
		return err
	}
	ask := connection.Ask{User: t.who.User(), Provider: account.Provider, Subject: account.Subject, Rejected: rejected}
	t.loans[i], err = t.source.Vault.Account(account.Label).Lend(ctx, ask)
	// One that was made before its user had connected, or by an earlier release, keeps the first account that it uses.
	if found := t.loans[i].Subject; keepsToIt && account.Subject == "" && found != "" {
		account.Subject = found
		account.Subject, err = t.who.Pin(ctx, account)
		if err == nil && account.Subject != found {
			err = connection.ErrOtherAccount
		}
	}
	if errors.Is(err, connection.ErrNotConnected) || errors.Is(err, connection.ErrNeedsConsent) {
		return &MissingError{account, err}
	}
	return err
}

// Of returns the token for one of the route's providers.
func (t *Set) Of(provider string) string {
	return t.loans[slices.Index(t.route.Tokens, provider)].Access.Reveal()
}

// Put gives the tokens to a request for the upstream, or to a check's answer.
func (t *Set) Put(h http.Header) {
	for _, header := range t.route.TokenHeaders {
		h[header.Name] = []string{header.WithTokens(t.Of)}
	}
}
