package grant

import (
	"context"
	"time"

	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/store"
)

// A Keeper looks after the grants inside sessions: it refreshes them, and revokes them when their sessions end.
type Keeper struct {
	*Refresher
	engine    *session.Engine
	providers map[string]*oauth.Provider
	// hasPrograms is whether some sessions may be held by programs, such as MCP clients.
	hasPrograms bool
}

// NewKeeper returns the keeper for sessions that sign in with these providers. Attempts is as for [NewRefresher].
func NewKeeper(e *session.Engine, providers []*oauth.Provider, attempts int, hasPrograms bool) (*Keeper, error) {
	byName, err := ByName(providers)
	if err != nil {
		return nil, err
	}
	return &Keeper{NewRefresher(attempts, e.Clock(), e.Emit), e, byName, hasPrograms}, nil
}

// Attach has the engine tell k what happens to sessions. It cannot be undone.
func (k *Keeper) Attach() error {
	return k.engine.HoldGrants(session.GrantHooks{Ended: k.revokeEnded, Prolonging: k.prolongSID})
}

// Provider returns the sign-in provider of that name, or nil.
func (k *Keeper) Provider(name string) *oauth.Provider { return k.providers[name] }

// Renew is [Refresher.Fresh] for the grant of the session at key, whose provider k must have.
func (k *Keeper) Renew(ctx context.Context, key store.Key, seen *Grant, need Need) (*Grant, error) {
	return k.Fresh(ctx, sessionSlot{k.engine, key}, k.providers[seen.Provider], seen, need)
}

// prolongSID keeps a session that is to last until limit within reach of a logout by its sid.
func (k *Keeper) prolongSID(ctx context.Context, body []byte, limit time.Time) error {
	g, err := Decode(body)
	if err != nil {
		return err
	}
	return k.engine.NoteSID(ctx, g.SID(), g.User, limit)
}

// revokeEnded revokes the tokens of sessions that have ended, best effort.
func (k *Keeper) revokeEnded(ctx context.Context, ended []session.Ending, scope session.Scope) {
	var revocations []<-chan struct{}
	live := map[string]*liveGrants{} // each user's are listed once
	for _, one := range ended {
		g, _ := Decode(one.Grant) // one that cannot be read cannot be revoked
		if g == nil || k.providers[g.Provider] == nil {
			continue
		}
		p := k.providers[g.Provider]
		if scope != session.AllOfUser && p.RevokeEndsAll() {
			continue
		}
		if scope == session.Some && live[one.User] == nil {
			live[one.User] = k.liveGrantsOf(ctx, one.User)
		}
		if scope != session.Some || !live[one.User].share(g, one.Held) {
			revocations = append(revocations, k.Revoke(p, g.Token))
		}
	}
	Linger(revocations...)
}

// A user authorizes a program in their browser. Some providers, such as Keycloak and
// oidc-provider, make one grant of all the sign-ins from one browser, and revoke
// them together. Signing that browser out would then sign its user's programs out,
// and the other way round. So the last such session to end revokes for all.

// SharedWithProgram reports whether revoking g could end a live session, where that or g's own is a program's.
func (k *Keeper) SharedWithProgram(ctx context.Context, g *Grant, isPrograms bool) bool {
	return k.liveGrantsOf(ctx, g.User).share(g, isPrograms)
}

// liveGrants are one user's, by the session at the provider that each is from.
type liveGrants struct {
	ofAny, ofPrograms map[session.SID]bool
	unknown           bool
}

func (k *Keeper) liveGrantsOf(ctx context.Context, user string) *liveGrants {
	live := &liveGrants{ofAny: map[session.SID]bool{}, ofPrograms: map[session.SID]bool{}}
	if !k.hasPrograms {
		return live
	}
	err := k.engine.EachGrant(record.Urgent(ctx), user, func(s *session.State) {
		if g, _ := Decode(s.Grant); g != nil { // one that cannot be read is none
			live.ofAny[g.SID()] = true
			live.ofPrograms[g.SID()] = live.ofPrograms[g.SID()] || s.Holder != nil
		}
	})
	live.unknown = err != nil
	return live
}

func (live *liveGrants) share(g *Grant, isPrograms bool) bool {
	if isPrograms && live.ofAny[g.SID()] {
		return true
	}
	return live.unknown || live.ofPrograms[g.SID()]
}
