package login

import (
	"context"
	"time"

	"github.com/coatcheck/coatcheck/internal/signin"
	"github.com/coatcheck/coatcheck/secret"
)

var (
	// ErrInvalidCode means that a code is unknown, used, or over 10 minutes old.
	ErrInvalidCode = signin.ErrInvalidCode
	// ErrWrongUser means that a code came from a link that was made for someone else.
	ErrWrongUser = signin.ErrWrongUser
	// ErrInvalidReturn means that a link's ReturnTo cannot be used.
	ErrInvalidReturn = signin.ErrInvalidReturn
	// ErrInvalidScope means that a scope is not among the provider's OptionalScopes.
	ErrInvalidScope = signin.ErrInvalidScope
)

// A Link lets someone with no session here connect a provider: the user of an
// app with its own login, or of an agent.
type Link struct {
	Provider string
	// User, if set, is the only user under whom the result can be stored.
	User string
	// ReturnTo is where the browser brings the one-time code, in the query
	// parameter "code", or error=access_denied if the user declines. If it is
	// empty, the code is shown to the user.
	ReturnTo string
	// MoreScopes, separated by spaces, are asked for on top of the provider's
	// own. Each must be among its OptionalScopes.
	MoreScopes string
	// Account is the label under which the connection is stored, or "" for the user's usual account.
	Account string
}

// NewLink returns an address for the user to open, within 10 minutes. It is
// spent once someone has given consent through it. Nothing is stored under a user until [Flows.Confirm].
func (f *Flows) NewLink(ctx context.Context, l Link) (address string, expires time.Time, err error) {
	return f.inner().NewLink(ctx, signin.Link(l))
}

// A Confirmation says whose connection a one-time code is.
type Confirmation struct {
	Code secret.String
	// User is who gave you the code, by your own login. That is what stops a
	// forwarded link from attaching a stranger's account. If it is empty, the
	// connection is stored under the account's own id at the provider.
	User string
	// Providers, if not nil, are the only ones whose codes are accepted.
	Providers []string
}

// Confirmed is a connection that [Flows.Confirm] has stored.
type Confirmed struct {
	User string
	// Label is the link's Account.
	Label   string
	Account Account
	// Replaced is the account that the user had connected until now, if that was another.
	Replaced *Account
}

// Confirm stores the connection that a [Link] led to. A code works once.
func (f *Flows) Confirm(ctx context.Context, c Confirmation) (Confirmed, error) {
	done, err := f.inner().Confirm(ctx, signin.Confirmation(c))
	confirmed := Confirmed{User: done.User, Label: done.Label, Account: accountOf(done.Account)}
	if done.Replaced != nil {
		confirmed.Replaced = new(accountOf(*done.Replaced))
	}
	return confirmed, err
}
