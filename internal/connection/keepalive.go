package connection

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/store"
)

// KeepAlive refreshes idle connections before their providers let them lapse, until ctx ends.
func (v *Vault) KeepAlive(ctx context.Context, interval time.Duration) {
	if interval <= 0 {
		interval = time.Hour
	}
	for {
		due, err := v.findLapsing(ctx, interval)
		if err != nil && ctx.Err() == nil {
			v.events.Emit(ctx, event.Event{Kind: event.Warning, Reason: "keep_alive", Err: fmt.Errorf("keeping connections alive: %w", err)})
		}
		// What a slow provider has not done by the next round, that round finds again.
		round, cancel := context.WithTimeout(ctx, interval)
		v.refreshAll(round, due)
		<-round.Done()
		cancel()
		if ctx.Err() != nil {
			return
		}
	}
}

// Both bounds are for each provider, so that one which hangs starves no other.
const (
	// keepAliveWorkers leaves nearly all of a provider's places to users.
	keepAliveWorkers = 4
	// mostLapsing is about 10 MB of keys. The rest wait for the next round.
	mostLapsing = 100_000
)

// lapsingKeys lists the connections that are due, by provider.
type lapsingKeys map[*oauth.Provider][]store.Key

var errClaimed = errors.New("another replica has this round")

// findLapsing scans the store, unless another replica has. With an error it
// returns what it had found.
func (v *Vault) findLapsing(ctx context.Context, interval time.Duration) (lapsingKeys, error) {
	// The claim only saves scans. Leases are what make each refresh happen once.
	claim := store.Key{Group: "keep-alive", Name: v.prefix[:len(v.prefix)-len("t:")] + "keep-alive"}
	_, err := v.table.Unsealed().Update(ctx, claim, func(r *record.Record) error {
		if r.Exists() {
			return errClaimed
		}
		r.Body, r.Expires = []byte{1}, v.clock.Now().Add(interval*9/10)
		return nil
	})
	if errors.Is(err, errClaimed) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	due := lapsingKeys{}
	for r, err := range v.table.Scan(ctx, v.prefix) {
		if record.Unreadable(err) {
			continue
		}
		if err != nil {
			return due, err
		}
		g, err := grant.Decode(r.Body)
		if err != nil {
			continue // a later release's replica will see to it
		}
		p := v.providers[g.Provider]
		if p != nil && len(due[p]) < mostLapsing && lapsing(g, p.IdleLifetime(), v.clock.Now()) {
			due[p] = append(due[p], r.Key)
		}
	}
	return due, nil
}

func (v *Vault) refreshAll(ctx context.Context, due lapsingKeys) {
	var workers sync.WaitGroup
	for p, keys := range due {
		for first := range keepAliveWorkers {
			workers.Go(func() {
				for i := first; i < len(keys) && ctx.Err() == nil; i += keepAliveWorkers {
					v.refreshIfLapsing(ctx, slot{table: v.table, key: keys[i], provider: p})
				}
			})
		}
	}
	workers.Wait()
}

// refreshIfLapsing leaves a failure to the next round. The table and the refresher report it.
func (v *Vault) refreshIfLapsing(ctx context.Context, s slot) {
	g, err := s.Load(ctx)
	if err == nil && g != nil && lapsing(g, s.provider.IdleLifetime(), v.clock.Now()) {
		_, err = v.refresher.Fresh(ctx, s, s.provider, g, grant.Need{Rejected: true})
	}
	if errors.Is(err, record.ErrUnavailable) {
		// Refusals are quick, and would use up the list in a moment of overload.
		_ = record.Sleep(ctx, min(record.RetryAfter(err), time.Second))
	}
}

const unknownIdleLife = 14 * 24 * time.Hour

func lapsing(g *grant.Grant, idleLife time.Duration, now time.Time) bool {
	life := cmp.Or(idleLife, unknownIdleLife)
	if !g.RefreshExpires.IsZero() {
		life = g.RefreshExpires.Sub(g.Issued)
	}
	return !g.Dead && g.Refreshable(now) && now.Sub(g.Issued) >= life/2
}
