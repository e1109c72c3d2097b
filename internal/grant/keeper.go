package grant

import (
	"context"
	"maps"
	"time"

	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/store"
)

// A Keeper looks after the grants inside sessions: it refreshes them, and revokes them when their sessions end.
type Keeper struct {
	*Refresher
	Revoker *Revoker
	engine  *session.Engine
	// signIns are by name. All has those too whose tokens only an app may hand over.
	signIns, all map[string]*oauth.Provider
}

// NewKeeper returns the keeper for sessions that sign in with these providers. An app's sessions
// may also hold tokens from the others. Attempts is as for [NewRefresher].
func NewKeeper(e *session.Engine, providers []*oauth.Provider, attempts int, others ...*oauth.Provider) (*Keeper, error) {
	signIns, err := ByName(providers)
	if err != nil {
		return nil, err
	}
	all := maps.Clone(signIns)
	for _, p := range others {
		all[p.Name()] = p
	}
	return &Keeper{NewRefresher(attempts, e.Clock(), e.Emit), NewRevoker(e.Table(), e.Name(), all, e.Emit), e, signIns, all}, nil
}

// Attach has the engine tell k what happens to sessions. It cannot be undone.
func (k *Keeper) Attach() error {
	return k.engine.HoldGrants(session.GrantHooks{Ending: k.noteEnding, Ended: k.revokeEnded, Prolonging: k.prolongSID})
}

// ProviderOf returns the provider of a session's grant, or nil.
func (k *Keeper) ProviderOf(g *Grant) *oauth.Provider {
	if g.FromApp {
		return k.all[g.Provider]
	}
	return k.signIns[g.Provider]
}

// HasSignIns reports whether anyone signs in with a provider here.
func (k *Keeper) HasSignIns() bool { return len(k.signIns) > 0 }

// Renew is [Refresher.Fresh] for the grant of the session at key, whose provider k must have.
func (k *Keeper) Renew(ctx context.Context, key store.Key, seen *Grant, need Need) (*Grant, error) {
	return k.Fresh(ctx, sessionSlot{k.engine, k.Revoker, key, !seen.FromApp}, k.ProviderOf(seen), seen, need)
}

// prolongSID keeps a session that is to last until limit within reach of a logout by its sid.
func (k *Keeper) prolongSID(ctx context.Context, body []byte, limit time.Time) error {
	g, err := Decode(body)
	if err != nil {
		return err
	}
	return k.engine.NoteSID(ctx, g.SID(), g.User, limit)
}

func endingOf(ended session.Ending) Ending {
	g, _ := Decode(ended.Grant) // one that cannot be read cannot be revoked
	return Ending{ended.Key, g, ended.Held}
}

func (k *Keeper) noteEnding(ctx context.Context, one session.Ending) error {
	return k.Revoker.Note(ctx, endingOf(one))
}

func (k *Keeper) revokeEnded(ended []session.Ending) {
	endings := make([]Ending, len(ended))
	for i, one := range ended {
		endings[i] = endingOf(one)
	}
	k.Revoker.Revoke(endings...)
}

// Close waits until every answer from a provider is stored and every revocation tried, or ctx ends.
func (k *Keeper) Close(ctx context.Context) error {
	defer k.Revoker.Close(ctx)
	return k.Refresher.Close(ctx)
}
