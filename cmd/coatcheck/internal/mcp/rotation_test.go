package mcp

import (
	"context"
	"net/http"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/seal"
	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
	"github.com/coatcheck/coatcheck/store"
)

func (r *rig) wantSame(got, want tokens) {
	r.t.Helper()
	if got.Access != want.Access || got.Refresh != want.Refresh {
		r.t.Error("the pairs differ")
	}
}

func TestRotation(t *testing.T) {
	run(t, "a replaced token gets the newest pair for a while", func(_ *testing.T, r *rig) {
		first := r.wantRedeem("")
		third := r.wantRefresh("", r.wantRefresh("", first))
		time.Sleep(reuseWindow - time.Second)
		r.wantSame(r.wantRefresh("", first), third)

		time.Sleep(2 * time.Second) // the repeat has not prolonged that
		r.wantRefresh(invalidGrant, first)
		r.wantEnded(true)
	})
	run(t, "a token that we have forgotten still ends the session", func(_ *testing.T, r *rig) {
		first := r.wantRedeem("")
		newest := first
		for range 4 {
			time.Sleep(2 * tokenLifetime)
			newest = r.wantRefresh("", newest)
		}
		r.wantRefresh(invalidGrant, first)
		r.wantEnded(true)
	})
	run(t, "a made-up token ends nothing", func(_ *testing.T, r *rig) {
		given := r.wantRedeem("")
		r.wantRefresh(invalidGrant, r.sessions.mint(seal.NewKey([seal.KeySize]byte{2}), r.key, "", time.Time{}))
		r.wantRefresh(invalidGrant, tokens{Refresh: given.Access})
		r.wantCall(http.StatusUnauthorized, given.Refresh)
		r.wantEnded(false)
	})
	run(t, "an access token lasts its own time", func(_ *testing.T, r *rig) {
		first := r.wantRedeem("")
		time.Sleep(tokenLifetime / 2)
		second := r.wantRefresh("", first)
		time.Sleep(tokenLifetime/2 - time.Second)
		r.wantCall(http.StatusNoContent, first.Access)
		time.Sleep(time.Second)
		r.wantCall(http.StatusUnauthorized, first.Access)
		r.wantCall(http.StatusNoContent, second.Access)
	})
	run(t, "a pair is repeated under a new first key", func(_ *testing.T, r *rig) {
		first := r.wantRedeem("")
		second := r.wantRefresh("", first)
		r.keys = []*seal.Key{seal.NewKey([seal.KeySize]byte{2}), r.keys[0]}
		r.wantSame(r.wantRefresh("", first), second)
	})
	run(t, "a client whose answer was lost is no thief", func(_ *testing.T, r *rig) {
		first := r.wantRedeem("")
		r.store.Set(func(ctx context.Context, op faultstore.Op, key store.Key, call func() error) error {
			if op != faultstore.Put {
				return call()
			}
			r.store.Set(faultstore.Down)
			return faultstore.LoseReply(ctx, op, key, call)
		})
		r.wantRefresh(outage, first)
		time.Sleep(2 * tokenLifetime)
		r.store.Set(nil)
		r.wantCall(http.StatusNoContent, r.wantRefresh("", first).Access)

		time.Sleep(reuseWindow + time.Second) // the window began with the answer that arrived
		r.wantRefresh(invalidGrant, first)
		r.wantEnded(true)
	})
}
