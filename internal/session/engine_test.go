package session

import (
	"context"
	"errors"
	"iter"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/record/binfields"
	"github.com/coatcheck/coatcheck/internal/seal"
	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
	"github.com/coatcheck/coatcheck/store/memstore"
)

// A rig is an engine on a store that can be broken. Its sessions idle out after an hour, and end after three.
type rig struct {
	*Engine
	t     *testing.T
	store *faultstore.Store

	mu      sync.Mutex
	reasons []string // of each ending
}

// The ways to keep sessions.
func stored(*Config) {}

func inCookies(c *Config) { c.InCookie = true }

func backedUp(c *Config) {
	c.Backup = &Backup{
		Choose: func(data []byte) ([]byte, error) { return data, nil },
		Check:  func(_ context.Context, user string, _ []byte) (bool, error) { return user != "banned", nil },
	}
}

var storages = map[string]func(*Config){"stored": stored, "in cookies": inCookies, "backed up": backedUp}

func ringOf(root byte) *seal.Ring {
	keys := []*seal.Key{seal.NewKey([seal.KeySize]byte{root})}
	return seal.NewRing(func() ([]*seal.Key, error) { return keys, nil })
}

// run runs a subtest, on a fake clock.
func run(t *testing.T, name string, adjust func(*Config), test func(*testing.T, *rig)) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			r := &rig{t: t, store: faultstore.Wrap(memstore.New())}
			c := Config{Name: "session", Ring: ringOf(1), Lifetime: Lifetime{Idle: time.Hour, Max: 3 * time.Hour}, Rolling: Rolling{Threshold: 1}}
			c.Table = record.NewTable(r.store, c.Ring, "", c.Clock, nil)
			c.Events = func(_ context.Context, e event.Event) {
				r.mu.Lock()
				defer r.mu.Unlock()
				if e.Kind == event.SessionRevoked {
					r.reasons = append(r.reasons, e.Reason)
				}
			}
			adjust(&c)
			r.Engine = New(c)
			test(t, r)
		})
	})
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) wantError(got, want error) {
	r.t.Helper()
	if !errors.Is(got, want) {
		r.t.Errorf("got %v, want %v", got, want)
	}
}

type visitor struct {
	PlainCaller
	credentials, backups []string
	foreign              *Foreign
}

func (v visitor) Credentials() []string { return v.credentials }
func (v visitor) Backups() []string     { return v.backups }

func (v visitor) Foreign(context.Context) iter.Seq2[*Foreign, error] {
	if v.foreign == nil {
		return nil
	}
	return func(yield func(*Foreign, error) bool) { yield(v.foreign, nil) }
}

// browserOf returns a visitor with all the cookies that s has earned.
func (r *rig) browserOf(s *Session) visitor {
	v := visitor{credentials: []string{s.Credential}}
	if r.config.Backup != nil {
		backup, _, err := r.SealBackup(s)
		r.must(err)
		v.backups = []string{backup}
	}
	return v
}

func (r *rig) signIn(user string) *Session {
	r.t.Helper()
	s := new(Session)
	r.must(r.SignIn(r.t.Context(), PlainCaller{}, s, SignIn{User: user, Edit: add("a")}))
	return s
}

// want finds the visitor's session, which must have the given status.
func (r *rig) want(v visitor, status Status) *Session {
	r.t.Helper()
	s := new(Session)
	if _, err := r.Find(r.t.Context(), v, s); err != nil || s.Status != status {
		r.t.Fatalf("found status %d and error %v, want status %d", s.Status, err, status)
	}
	return s
}

func add(text string) func(*State) error {
	return func(s *State) error {
		s.Data = slices.Concat(s.Data, []byte(text))
		return nil
	}
}

func TestSignInCarriesOnlyOnesOwnData(t *testing.T) {
	for name, storage := range storages {
		for before, want := range map[string]string{"": "ab", "ann": "ab", "bob": ""} {
			run(t, name+"/after "+before, storage, func(t *testing.T, r *rig) {
				s := r.signIn(before)
				r.must(r.Update(t.Context(), PlainCaller{}, s, add("b")))
				old := r.browserOf(s)
				r.must(r.SignIn(t.Context(), PlainCaller{}, s, SignIn{User: "ann"}))
				if got := r.want(r.browserOf(s), Live); got.User != "ann" || string(got.Data) != want {
					t.Errorf("%q has %q, want %q", got.User, got.Data, want)
				}
				r.wantError(r.Update(t.Context(), old, r.want(old, Replaced), add("c")), ErrEnded)
				time.Sleep(replacedGrace)
				r.want(old, Absent)
			})
		}
	}
}

func TestAnUpdateIsAppliedExactlyOnce(t *testing.T) {
	run(t, "after a conflict", stored, func(t *testing.T, r *rig) {
		v := r.browserOf(r.signIn("ann"))
		first, second := r.want(v, Live), r.want(v, Live)
		r.must(r.Update(t.Context(), v, first, add("b")))
		r.must(r.Update(t.Context(), v, second, add("c")))
		if got := r.want(v, Live).Data; string(got) != "abc" {
			t.Errorf("the data is %q", got)
		}
	})
	run(t, "or refused for its size", stored, func(t *testing.T, r *rig) {
		for user, limit := range map[string]int{"": maxNewGuestSize, "ann": maxDataSize} {
			s := r.signIn(user)
			r.must(r.Update(t.Context(), PlainCaller{}, s, add(string(make([]byte, limit-1)))))
			r.wantError(r.Update(t.Context(), PlainCaller{}, s, add("b")), ErrTooLarge)
		}
	})
}

func TestExpiry(t *testing.T) {
	const step = 50 * time.Minute
	for name, storage := range storages {
		for how, c := range map[string]struct {
			passive, off bool
			want         time.Duration
		}{
			"use lasts until the limit": {want: 3 * time.Hour},
			"passive use is idle":       {passive: true, want: time.Hour},
			"rolling is off":            {off: true, want: time.Hour},
		} {
			run(t, name+"/"+how, storage, func(t *testing.T, r *rig) {
				r.config.Rolling.Off = c.off
				v, end := r.browserOf(r.signIn("ann")), time.Now().Add(c.want)
				for time.Until(end) > time.Second {
					time.Sleep(min(step, time.Until(end)-time.Second))
					s := r.want(v, Live)
					r.Roll(t.Context(), PlainCaller{IsPassive: c.passive}, s)
					synctest.Wait()
					if s.Pending != 0 {
						v = r.browserOf(s)
					}
				}
				time.Sleep(time.Second)
				r.want(v, Absent)
			})
		}
	}
	run(t, "a guest's cookie must come back", stored, func(t *testing.T, r *rig) {
		var guests [2]Session
		for i := range guests {
			r.must(r.SignIn(t.Context(), PlainCaller{}, &guests[i], SignIn{Lifetime: Lifetime{Idle: 2 * probationTime, Max: 2 * probationTime}}))
		}
		returns, leaves := r.browserOf(&guests[0]), r.browserOf(&guests[1])
		r.Roll(t.Context(), returns, r.want(returns, Live))
		time.Sleep(probationTime)
		r.want(returns, Live)
		r.want(leaves, Absent)
	})
}

func TestFind(t *testing.T) {
	for name, storage := range storages {
		run(t, name+"/an outage is no logout", storage, func(t *testing.T, r *rig) {
			v := r.browserOf(r.signIn("ann"))
			r.store.Set(faultstore.Down)
			_, err := r.Find(t.Context(), v, new(Session))
			r.wantError(err, record.ErrUnavailable)
			r.store.Set(nil)
			r.want(v, Live)
		})
		run(t, name+"/a live credential wins", storage, func(t *testing.T, r *rig) {
			dead, live := r.signIn("ann"), r.signIn("bob")
			r.must(r.Revoke(t.Context(), dead.Key))
			if s := r.want(visitor{credentials: []string{"junk", dead.Credential, live.Credential}}, Live); s.User != "bob" {
				t.Errorf("found %q", s.User)
			}
		})
	}
	run(t, "a forgery costs no read", stored, func(t *testing.T, r *rig) {
		forgery := r.signIn("ann").Credential[:macAt] + r.signIn("bob").Credential[macAt:]
		r.store.Set(faultstore.Down)
		if got, err := r.Find(t.Context(), visitor{credentials: []string{forgery}}, new(Session)); got != forgery || err != nil {
			t.Errorf("got %q, %v", got, err)
		}
	})
	run(t, "ours, then a backup, then another system's", backedUp, func(t *testing.T, r *rig) {
		lost := r.signIn("backup")
		r.must(r.table.Remove(t.Context(), lost.Key))
		own, backups, foreign := r.browserOf(r.signIn("own")).credentials, r.browserOf(lost).backups, &Foreign{ID: "1", User: "foreign"}
		for want, v := range map[string]visitor{
			"own":     {credentials: own, backups: backups, foreign: foreign},
			"backup":  {backups: backups, foreign: foreign},
			"foreign": {foreign: foreign},
		} {
			if got := r.want(v, Live).User; got != want {
				t.Errorf("found %q, want %q", got, want)
			}
		}
	})
}

func TestARecordFromALaterRelease(t *testing.T) {
	extend := func(r *rig, s *Session, required bool) {
		_, err := r.Edit(r.t.Context(), s.Key, func(st *State) error {
			st.extensions = binfields.Extensions{{Tag: 70, Required: required, Value: []byte("new")}}
			return nil
		})
		r.must(err)
	}
	run(t, "keeps an optional extension", stored, func(t *testing.T, r *rig) {
		s := r.signIn("ann")
		extend(r, s, false)
		r.must(r.Update(t.Context(), PlainCaller{}, s, add("b")))
		r.must(r.Rotate(t.Context(), PlainCaller{}, s))
		if got := r.want(r.browserOf(s), Live).extensions; len(got) != 1 || string(got[0].Value) != "new" {
			t.Errorf("the extensions are %v", got)
		}
	})
	run(t, "with a required one admits nobody, and is not rebuilt without it", backedUp, func(t *testing.T, r *rig) {
		s := r.signIn("ann")
		extend(r, s, true)
		both := r.browserOf(s)
		for _, v := range []visitor{both, {backups: both.backups}} {
			var found Session
			if _, err := r.Find(t.Context(), v, &found); !record.Unreadable(err) || found.Status != Absent {
				t.Errorf("found status %d and error %v", found.Status, err)
			}
		}
		r.wantError(r.Update(t.Context(), PlainCaller{}, s, add("b")), record.ErrLaterFormat)
	})
}
