package provider

import "github.com/coatcheck/coatcheck/internal/oauth"

// A Token is what a provider's token endpoint gave. Its fields are:
//
//	Access, Refresh, ID secret.String      the last two are empty if the reply had none
//	Issued              time.Time          when we asked, by our clock
//	Expires             time.Time          the access token's end; a guess if none was given, or zero for never
//	RefreshExpires      time.Time          zero if it is unknown, or never
//	Scopes              []string           those granted, if the provider says
//	Extra               map[string]string  where the token is to be used, such as instance_url
type Token = oauth.Token

// An Identity is an account at a provider. Its fields are:
//
//	Issuer, Subject string    the issuer is empty without OpenID Connect
//	Email           string
//	EmailVerified   bool      only if the provider says so, or by Config.AssumeVerified
//	EmailAssumed    bool      set in the second case
//	Username, Name  string
//	Groups          []string  nil if the claim was absent, and empty if it listed none
//	SessionID       string    the user's session at the provider: the sid claim
//	Personal        bool      its address's domain does not manage it, so do not admit it by that domain
type Identity = oauth.Identity

// An Error is a failed exchange with a provider. Its fields are:
//
//	Reason     string         one of the words below, fit for a metric's label
//	Dead       bool           a final refusal. Otherwise keep everything, and try later
//	Doubtful   bool           the provider also gives this Dead refusal for a mistake of ours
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
type Error = oauth.Error

// An Authorization is one trip of a browser to the provider and back. The caller makes its random
// values, keeps them meanwhile, and checks that the callback's state is this one. Its fields are:
//
//	RedirectURL, State, Nonce string
//	Verifier   secret.String  the PKCE secret
//	Connect    bool           ask for tokens that are to outlive the user's session
//	MoreScopes string         optional scopes, separated by spaces
//	Prompt     Prompt
//	MaxAge     time.Duration  if positive, ask for an authentication that is no older, and for its time
//
// The browser can take the last two out of the request, so check the result with [Provider.Authentication].
type Authorization = oauth.Authorization

// An Authentication is what a sign-in's tokens say of when the user last
// proved who they are to the provider. Its fields are:
//
//	Time     time.Time  the auth_time claim, by our clock, or zero
//	CanAsk   bool       whether an Authorization's MaxAge might bring the claim
//	Promised bool       whether the provider's metadata lists the claim
type Authentication = oauth.Authentication

// A Logout is a provider's word that a user has signed out there. It has
// an Issuer, and a Subject, a SessionID, or both.
type Logout = oauth.Logout

// A Prompt asks the provider to involve the user, even one whom it remembers.
type Prompt = oauth.Prompt

// The prompts. Where a provider has no way to ask for one, it gets the nearest.
const (
	PromptIfNeeded = oauth.PromptIfNeeded // the provider decides
	PromptLogin    = oauth.PromptLogin    // the user must authenticate again
	PromptAccount  = oauth.PromptAccount  // the user must be able to choose another account
)
