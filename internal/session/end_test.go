package session

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
	"github.com/coatcheck/coatcheck/store"
)

func (r *rig) signOut(s Session) error {
	return r.SignOut(r.t.Context(), &s, func(context.Context, *Session) error { return nil })
}

// Each ending is aimed at a session of ann's. She has a second, and bob has one.
var endings = map[string]struct {
	end         func(r *rig, target, second *Session) error
	second, bob Status
}{
	"sign_out": {func(r *rig, s, _ *Session) error { return r.signOut(*s) }, Live, Live},
	"revoked":  {func(r *rig, s, _ *Session) error { return r.Revoke(r.t.Context(), s.Key) }, Live, Live},
	"others": {func(r *rig, _, second *Session) error {
		r.must(r.ProveLive(r.t.Context(), PlainCaller{}, second))
		return r.RevokeOthers(r.t.Context(), PlainCaller{}, second)
	}, Live, Live},
	"everywhere": {func(r *rig, _, _ *Session) error { return r.RevokeAll(r.t.Context(), "ann") }, Absent, Live},
	"everyone":   {func(r *rig, _, _ *Session) error { return r.RevokeEveryone(r.t.Context(), func(int) {}) }, Absent, Absent},
}

func TestAnEndingIsFinalAndEndsNoMore(t *testing.T) {
	for name, storage := range storages {
		for reason, c := range endings {
			run(t, name+"/"+reason, storage, func(t *testing.T, r *rig) {
				target, second, bob := r.signIn("ann"), r.signIn("ann"), r.signIn("bob")
				stolen := r.browserOf(target)
				r.must(c.end(r, target, second))
				r.wantError(r.Update(t.Context(), stolen, target, add("b")), ErrEnded)
				for range 2 {
					r.want(stolen, Absent)
					r.want(r.browserOf(second), c.second)
					r.want(r.browserOf(bob), c.bob)
					r.want(r.browserOf(r.signIn("ann")), Live)
					time.Sleep(6 * clockSlack) // a plain tombstone is gone by then
				}
				if !r.config.InCookie && !slices.Contains(r.reasons, reason) {
					t.Errorf("the events give the reasons %q", r.reasons)
				}
			})
		}
	}
}

// For the wider endings there is no record to find, so the epoch or the generation must do the work.
func TestABackupRevivesNothingThatEndedWhileItsRecordWasLost(t *testing.T) {
	for reason, c := range endings {
		run(t, reason, backedUp, func(t *testing.T, r *rig) {
			target, second, bob := r.signIn("ann"), r.signIn("ann"), r.signIn("bob")
			r.must(r.table.Remove(t.Context(), target.Key))
			r.must(c.end(r, target, second))
			later := r.signIn("ann")
			for s, want := range map[*Session]Status{second: c.second, bob: c.bob, later: Live} {
				r.must(r.table.Remove(t.Context(), s.Key))
				r.want(r.browserOf(s), want)
			}
			r.want(r.browserOf(target), Absent)
		})
	}
}

func TestRevival(t *testing.T) {
	lose := func(r *rig, user string) visitor {
		s := r.signIn(user)
		r.must(r.table.Remove(r.t.Context(), s.Key))
		return r.browserOf(s)
	}
	run(t, "brings back the user and the data", backedUp, func(t *testing.T, r *rig) {
		v := lose(r, "ann")
		if s := r.want(v, Live); s.User != "ann" || string(s.Data) != "a" || !s.Pending.Has(NewCredential) {
			t.Errorf("got %+v", s)
		}
		time.Sleep(replacedGrace)
		r.want(visitor{credentials: v.credentials}, Live)
		r.want(visitor{backups: v.backups}, Absent)
	})
	run(t, "needs the app's approval", backedUp, func(_ *testing.T, r *rig) { r.want(lose(r, "banned"), Absent) })
	run(t, "is not for an idle session", backedUp, func(_ *testing.T, r *rig) {
		v := lose(r, "ann")
		time.Sleep(time.Hour)
		r.want(v, Absent)
	})
	run(t, "loses a race with a revoke-all", backedUp, func(t *testing.T, r *rig) {
		v := lose(r, "ann")
		r.config.Backup.Check = func(context.Context, string, []byte) (bool, error) { return true, r.RevokeAll(t.Context(), "ann") }
		r.want(v, Absent)
		r.want(v, Absent)
	})
	run(t, "adopts a session once", stored, func(_ *testing.T, r *rig) {
		v := visitor{foreign: &Foreign{ID: "1", User: "ann"}}
		r.must(r.signOut(*r.want(v, Live)))
		time.Sleep(30 * 24 * time.Hour)
		r.want(v, Absent)
	})
}

func TestAnEndingOutlastsAWriterThatAlwaysWins(t *testing.T) {
	run(t, "stored", stored, func(t *testing.T, r *rig) {
		s := r.signIn("ann")
		rival := New(r.config)
		inner := r.store
		r.store = faultstore.Wrap(inner)
		r.table = record.NewTable(r.store, r.config.Ring, "", r.clock, nil)
		r.store.Set(func(_ context.Context, op faultstore.Op, _ store.Key, call func() error) error {
			if op == faultstore.Put {
				_, _ = rival.Edit(t.Context(), s.Key, add("b")) // it fails once the session has ended
			}
			return call()
		})
		r.must(r.signOut(*s))
		r.want(r.browserOf(s), Absent)
	})
}

func TestADeadGrantEndsItsSession(t *testing.T) {
	run(t, "stored", stored, func(t *testing.T, r *rig) {
		var s Session
		r.must(r.SignIn(t.Context(), PlainCaller{}, &s, SignIn{User: "ann", Grant: []byte("tokens")}))
		kill := func([]byte, int) (GrantChange, error) { return GrantChange{Dead: true}, nil }
		r.must(r.UpdateGrant(t.Context(), s.Key, kill))
		r.want(r.browserOf(&s), Absent)
		r.wantError(r.UpdateGrant(t.Context(), s.Key, kill), ErrEnded)
	})
}

func TestALogoutAtTheProviderEndsItsSessionsAndStopsNewOnes(t *testing.T) {
	run(t, "stored", stored, func(t *testing.T, r *rig) {
		sid := SID{"idp", "1"}
		r.must(r.NoteSID(t.Context(), sid, "ann", time.Now().Add(time.Hour)))
		var of, other Session
		r.must(r.SignIn(t.Context(), PlainCaller{}, &of, SignIn{User: "ann", Grant: []byte("1")}))
		r.must(r.SignIn(t.Context(), PlainCaller{}, &other, SignIn{User: "ann", Grant: []byte("2")}))
		r.must(r.EndSID(t.Context(), sid, "", func(grant []byte) bool { return string(grant) == sid.ID }))
		r.want(r.browserOf(&of), Absent)
		r.want(r.browserOf(&other), Live)
		r.wantError(r.CheckSID(t.Context(), sid), ErrEnded)
		time.Sleep(logoutMemory)
		r.must(r.CheckSID(t.Context(), sid))
	})
}

func TestTheLimitEndsTheOldestBrowserOfThatUser(t *testing.T) {
	run(t, "stored", func(c *Config) { c.MaxSessions = 2 }, func(t *testing.T, r *rig) {
		held, bob := r.startHeld(), r.signIn("bob")
		// The clock stands still, and yet they rank in this order.
		first, second, third := r.signIn("ann"), r.signIn("ann"), r.signIn("ann")
		for s, want := range map[*Session]Status{first: Absent, second: Live, third: Live, bob: Live} {
			r.want(r.browserOf(s), want)
		}
		_, _, err := r.LoadHeld(t.Context(), held)
		r.must(err)
		if !slices.Equal(r.reasons, []string{"limit"}) {
			t.Errorf("the events give the reasons %q", r.reasons)
		}
	})
}

func TestAnEndingAtAFastReplicaReachesASessionThatHasJustExpiredThere(t *testing.T) {
	for reason, c := range endings {
		run(t, reason, stored, func(t *testing.T, r *rig) {
			browser := r.browserOf(r.signIn("ann"))
			key := r.want(browser, Live).Key
			time.Sleep(r.config.Lifetime.Idle - 10*time.Second)
			config := r.config
			config.Clock.Error = time.Minute
			config.Table = record.NewTable(r.store, config.Ring, "", config.Clock, nil)
			fast := &rig{Engine: New(config), t: t}
			target := fast.want(browser, Absent)
			if reason == "revoked" {
				r.wantError(fast.Revoke(t.Context(), key), ErrNoSession)
			} else {
				r.must(c.end(fast, target, fast.signIn("ann")))
			}
			r.want(browser, Absent)
		})
	}
}
