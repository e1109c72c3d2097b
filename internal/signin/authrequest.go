package signin

import (
	"cmp"
	"strings"
	"time"

	"golang.org/x/oauth2"

	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/secret"
)

// An authRequest is an authorization request. Until its callback it is stored
// in a sealed cookie named after its state, so that tabs do not disturb each
// other and strangers cannot fill the store.
type authRequest struct {
	state    string
	started  time.Time
	purpose  purpose
	provider string
	nonce    string
	verifier secret.String
	returnTo string
	// session is the one that began the request. The callback is a cross-site
	// request, to which a Strict cookie is not sent.
	session session.Ref
	// user is whom a link was made for. With signOutEverywhere or a pass, it is the
	// fingerprint of the user whose page had the button.
	user string
	// link is the id of the link that began the request, which is spent when the request succeeds.
	link string
	// errand is set if the trip is for a program: see [Delegate].
	errand string
	// label says which of the user's accounts a connection is to be. With addsAccount it is to be a new one, under a label of our choice.
	label       string
	addsAccount bool
	// pass is the draft of one that its user is signing in for, encoded.
	pass []byte

	demand        demand
	chooseAccount bool
	// signOutEverywhere marks a sign-in whose only purpose is to end the user's sessions.
	signOutEverywhere bool
	// wantsFresh marks a sign-in whose authentication must be no older than maxAge.
	wantsFresh bool
	maxAge     time.Duration
	// sinceRevocation goes with demandTime. It is not stored.
	sinceRevocation time.Duration
	// moreScopes are a connection's optional scopes, separated by spaces.
	moreScopes string
	offline    oauth.Offline
}

type purpose int64

const (
	toSignIn purpose = iota
	toConnect
	toFollowLink
	toShowCode // a finished link, kept so that its page can be reloaded; the verifier is the code
	passShown  // a pass that has been made, kept so that a reload can say that it is shown only once
)

// A state is random, and may end in one of these. They tell what a callback was
// for when its cookie has gone, and stop a browser that keeps none from looping.
const (
	connectMark = ".c"
	linkMark    = ".l"
	restartMark = ".r"
)

func newState(why purpose) string {
	switch why {
	case toConnect:
		return record.RandomID() + connectMark
	case toFollowLink:
		return record.RandomID() + linkMark
	default:
		return record.RandomID()
	}
}

// lostRequest returns the little that a state alone says of its request.
func lostRequest(state string) *authRequest {
	t := &authRequest{state: state}
	switch bare := strings.TrimSuffix(state, restartMark); {
	case strings.HasSuffix(bare, connectMark):
		t.purpose = toConnect
	case strings.HasSuffix(bare, linkMark):
		t.purpose = toFollowLink
	}
	return t
}

func (t *authRequest) markRestarted()  { t.state += restartMark }
func (t *authRequest) restarted() bool { return strings.HasSuffix(t.state, restartMark) }

func (f *Flows) newRequest(why purpose, p *oauth.Provider, returnTo string) *authRequest {
	return &authRequest{
		state: newState(why), started: f.clock.Now(), purpose: why, provider: p.Name(),
		nonce: record.RandomID(), verifier: secret.String(oauth2.GenerateVerifier()), returnTo: returnTo, offline: p.Offline(),
	}
}

// repeatRequest returns a new request that asks for what t did.
func (f *Flows) repeatRequest(t *authRequest, p *oauth.Provider) *authRequest {
	again := f.newRequest(t.purpose, p, t.returnTo)
	again.chooseAccount, again.signOutEverywhere, again.errand = t.chooseAccount, t.signOutEverywhere, t.errand
	again.user, again.wantsFresh, again.maxAge, again.moreScopes = t.user, t.wantsFresh, t.maxAge, t.moreScopes
	again.link, again.offline = t.link, t.offline
	again.label, again.addsAccount, again.pass = t.label, t.addsAccount, t.pass
	if t.demand == demandLogin {
		again.demand = demandLogin
	}
	if t.restarted() {
		again.markRestarted()
	}
	return again
}

func (f *Flows) authorization(t *authRequest) oauth.Authorization {
	a := oauth.Authorization{
		RedirectURL: f.url("/callback"), State: t.state, Nonce: t.nonce, Verifier: t.verifier,
		Connect: t.purpose != toSignIn, MaxAge: t.sinceRevocation, MoreScopes: t.moreScopes, Offline: t.offline,
	}
	if t.wantsFresh {
		a.MaxAge = min(t.maxAge, cmp.Or(t.sinceRevocation, t.maxAge))
	}
	switch {
	case t.demand == demandLogin:
		a.Prompt, a.MaxAge = oauth.PromptLogin, 0
	case t.wantsFresh && t.maxAge == 0:
		a.Prompt = oauth.PromptLogin
	case t.chooseAccount:
		a.Prompt = oauth.PromptAccount
	}
	return a
}
