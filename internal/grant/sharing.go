package grant

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/store"
)

// What we keep as two grants can be one at the provider, which revokes both together.
// So a token is not revoked while a live grant of its user may be one with it. The last of them revokes for all.

// A tie is something that makes two grants one.
type tie struct {
	kind          tieKind
	client, value string
}

type tieKind int

const (
	ofToken tieKind = iota
	// Keycloak and oidc-provider make one grant of all the sign-ins from one browser.
	ofSID
	// Where there is no sid, a program's session may still be from the same browser as any other.
	anySession
	anyProgram
	// Google makes one grant of all that an account gives a client. A grant may not name its account.
	ofAccount
	anyAccount
	// If we lack a grant's provider, its issuer must stand for its client.
	ofIssuer
)

// liveGrants are one user's.
type liveGrants struct {
	byKey map[store.Key]*Grant
	ties  map[tie]bool
}

func (live *liveGrants) add(key store.Key, g *Grant, p *oauth.Provider, more ...tieKind) {
	live.byKey[key] = g
	live.ties[tie{kind: ofToken, value: g.Access.Reveal()}] = g.Access != ""
	live.ties[tie{kind: ofToken, value: g.Refresh.Reveal()}] = g.Refresh != ""
	if p == nil {
		live.ties[tie{ofIssuer, g.Account.Issuer, g.Account.Subject}] = g.Account.Issuer != ""
		return
	}
	client := p.Client()
	live.ties[tie{ofAccount, client, g.Account.Subject}] = true
	live.ties[tie{anyAccount, client, ""}] = true
	if g.Account.SessionID != "" {
		live.ties[tie{ofSID, client, g.Account.SessionID}] = true
		return
	}
	for _, kind := range more {
		live.ties[tie{kind, client, ""}] = true
	}
}

// share reports whether revoking e could end a live grant.
func (live *liveGrants) share(p *oauth.Provider, e Ending) bool {
	client, a := p.Client(), &e.Grant.Account
	ties := []tie{{kind: ofToken, value: e.Grant.Access.Reveal()}, {kind: ofToken, value: e.Grant.Refresh.Reveal()}}
	switch {
	case p.RevokeEndsAll() && a.Subject == "":
		ties = append(ties, tie{anyAccount, client, ""})
	case p.RevokeEndsAll():
		ties = append(ties, tie{ofAccount, client, a.Subject}, tie{ofAccount, client, ""}, tie{ofIssuer, a.Issuer, a.Subject})
	case a.SessionID != "":
		ties = append(ties, tie{ofSID, client, a.SessionID})
	case e.OfProgram:
		ties = append(ties, tie{anySession, client, ""})
	case !isConnection(e.Source):
		ties = append(ties, tie{anyProgram, client, ""})
	}
	return slices.ContainsFunc(ties, func(t tie) bool { return live.ties[t] })
}

// ConnectionInfix comes between the cookie's name and the provider's, in the name of a connection's record.
const ConnectionInfix = ":t:"

func isConnection(key store.Key) bool { return strings.Contains(key.Name, ConnectionInfix) }

// liveGrantsOf skips what cannot be read, which is of no use to its user either.
func (r *Revoker) liveGrantsOf(ctx context.Context, e Ending) (*liveGrants, error) {
	live := &liveGrants{byKey: map[store.Key]*Grant{}, ties: map[tie]bool{}}
	for _, keeper := range r.known.Load().revokers {
		group := e.Source.Group
		if keeper != r {
			group = keeper.table.UserGroup(e.Grant.User)
		}
		err := keeper.table.Each(ctx, group, keeper.name+":", func(stored record.Record) {
			var body []byte
			var kinds []tieKind
			switch name := stored.Key.Name[len(keeper.name):]; {
			case strings.HasPrefix(name, ConnectionInfix):
				body = stored.Body
			case strings.HasPrefix(name, ":s:"):
				var held bool
				body, held = session.LiveGrant(stored, keeper.table.Clock.Now())
				kinds = append(kinds, anySession)
				if held {
					kinds = append(kinds, anyProgram)
				}
			}
			if g, _ := Decode(body); g != nil && !g.IsEmpty() {
				live.add(stored.Key, g, keeper.provider(g.Provider), kinds...)
			}
		})
		if err != nil && !record.Unreadable(err) {
			return nil, err
		}
	}
	return live, nil
}

// A listing is the live grants of a user, for the tries that were queued together.
type listing struct {
	// turn is a lock that is held over a call to the store.
	turn    chan struct{}
	live    *liveGrants
	goodFor time.Time
}

func newListing() *listing { return &listing{turn: make(chan struct{}, 1)} }

// get lists again when the last is a second old, but spends at most a tenth of the time on that.
func (l *listing) get(list func() (*liveGrants, error)) (live *liveGrants, err error) {
	l.turn <- struct{}{}
	defer func() { <-l.turn }()
	if began := time.Now(); l.live == nil || began.After(l.goodFor) {
		l.live, err = list()
		l.goodFor = time.Now().Add(max(time.Second, 10*time.Since(began)))
	}
	return l.live, err
}

// A verdict is what to do about a debt.
type verdict int

const (
	alone  verdict = iota // revoke its tokens
	shared                // forget it
	notYet                // its ending has not been written, and still may be
)

// longestEnding is how long after its debt an ending's write may be applied, by any replica's clock.
const longestEnding = 5 * time.Minute

func (r *Revoker) judge(ctx context.Context, p *oauth.Provider, one revocation) (verdict, error) {
	live, err := one.others.get(func() (*liveGrants, error) { return r.liveGrantsOf(ctx, one.Ending) })
	if err != nil {
		return notYet, err
	}
	// The source may have this grant still, perhaps with newer tokens.
	inSource := live.byKey[one.Source]
	mayBeTheSame := inSource != nil && !KnownApart(one.Grant, inSource)
	switch {
	case mayBeTheSame && r.table.Clock.Since(one.since) < longestEnding:
		return notYet, nil
	case mayBeTheSame, live.share(p, one.Ending):
		return shared, nil
	default:
		return alone, nil
	}
}

// KnownApart reports whether two grants are of two accounts, or from two sessions at the provider.
// Otherwise one may be the other after a refresh or a new consent.
func KnownApart(old, next *Grant) bool {
	a, b := &old.Account, &next.Account
	twoAccounts := a.Subject != "" && a.Subject != b.Subject
	twoSessions := a.SessionID != "" && b.SessionID != "" && a.SessionID != b.SessionID
	return twoAccounts || twoSessions
}
