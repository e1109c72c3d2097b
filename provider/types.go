package provider

import (
	"time"

	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/secret"
)

// A Token is what a provider's token endpoint gave.
type Token struct {
	// Refresh and ID are empty if the reply had none.
	Access, Refresh, ID secret.String
	// Issued is when we asked, by our clock.
	Issued time.Time
	// Expires is when the access token lapses. If the provider does not say, it
	// is a guess for a token that can be refreshed, and otherwise zero: never.
	Expires time.Time
	// RefreshExpires is zero if it is unknown, or never.
	RefreshExpires time.Time
	// Scopes are those granted, if the provider says.
	Scopes []string
	// Extra says where the token is to be used: instance_url, api_domain, and
	// the fields that [Config.Extra] names. It never holds a token.
	Extra map[string]string
}

// An Identity is an account at a provider.
type Identity struct {
	// Issuer is empty without OpenID Connect.
	Issuer, Subject string
	Email           string
	// EmailVerified is set only if the provider says so, or by [Config.AssumeVerified].
	EmailVerified bool
	// EmailAssumed is set in the second case. What the provider has said of the
	// same address elsewhere then counts for more. It is not stored.
	EmailAssumed   bool
	Username, Name string
	// Groups is nil if the claim was absent, and empty if it listed none.
	Groups []string
	// SessionID is the user's session at the provider: the sid claim.
	SessionID string
	// Personal marks an account that the owner of its address's domain does not
	// manage, such as a Google account with no hd claim. Its user may have left
	// that organisation long ago, so do not admit it by its domain.
	Personal bool
}

// An Authorization is one trip of a browser to the provider and back. The
// caller makes its random values, keeps them meanwhile, and checks that the
// callback's state is this one.
type Authorization struct {
	RedirectURL, State, Nonce string
	// Verifier is the PKCE secret, as from oauth2.GenerateVerifier.
	Verifier secret.String
	// Connect asks for tokens that are to outlive the user's session.
	Connect bool
	// MoreScopes, separated by spaces, are asked for on top of the configured
	// ones. Those that are not optional scopes are left out.
	MoreScopes string
	// Prompt makes the provider involve a user whom it remembers.
	Prompt Prompt
	// MaxAge, if positive, asks for an authentication that is no older, and for
	// its time. The browser can take it and Prompt out of the request, so check
	// the result with [Provider.Authentication].
	MaxAge time.Duration
}

func (a Authorization) inner() oauth.Authorization {
	return oauth.Authorization{
		RedirectURL: a.RedirectURL, State: a.State, Nonce: a.Nonce, Verifier: a.Verifier,
		Connect: a.Connect, MoreScopes: a.MoreScopes, Prompt: oauth.Prompt(a.Prompt), MaxAge: a.MaxAge,
	}
}

// A Prompt asks the provider to involve the user, even one whom it remembers.
type Prompt int

// The prompts. Where a provider has no way to ask for one, it gets the nearest.
const (
	PromptIfNeeded = Prompt(oauth.PromptIfNeeded) // the provider decides
	PromptLogin    = Prompt(oauth.PromptLogin)    // the user must authenticate again
	PromptAccount  = Prompt(oauth.PromptAccount)  // the user must be able to choose another account
)

// An Authentication is what a sign-in's tokens say of when the user last
// proved who they are to the provider.
type Authentication struct {
	// Time is the auth_time claim, by our clock. It is zero if there is none.
	// Most providers round it down to a second.
	Time time.Time
	// CanAsk reports whether [Authorization.MaxAge] might bring the claim.
	CanAsk bool
	// Promised reports whether the provider's metadata lists the claim. If it
	// is then missing though we asked, someone took our request for it out.
	Promised bool
}

// A Logout is a provider's word that a user has signed out there. It has a
// Subject, a SessionID, or both.
type Logout struct{ Issuer, Subject, SessionID string }

// An Error is a failed exchange with a provider. Its fields are:
//
//	Reason     string         one of the words below, fit for a metric's label
//	Dead       bool           a final refusal. Otherwise keep everything, and try later
//	Doubtful   bool           an answer to a refresh that is not Dead, but may never change
//	RetryAfter time.Duration  how long the provider asked us to wait, or zero
//
// The reasons are:
//
//	invalid_grant    the code or refresh token is no longer good
//	invalid_token    an ID, logout or access token is not valid
//	access_denied    the user or the provider declined to authorize
//	invalid_client   the provider refuses our credentials
//	invalid_request  it refuses what we ask for, such as a scope
//	misconfigured    our settings do not fit the provider
//	rate_limit       it asks us to slow down
//	server_error     it failed
//	network          it did not answer
//	bad_reply        its answer makes no sense
type Error oauth.Error

func (e *Error) Error() string { return (*oauth.Error)(e).Error() }

// Unwrap returns the network's or the context's error, if one was the cause.
func (e *Error) Unwrap() error { return (*oauth.Error)(e).Unwrap() }

// asError returns an error of package oauth as ours.
func asError(err error) error {
	if e, ok := err.(*oauth.Error); ok { //nolint:errorlint // a wrapped one keeps its wrapping
		return (*Error)(e)
	}
	return err
}
