package session

import (
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/seal"
	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
	"github.com/coatcheck/coatcheck/store"
)

func (r *rig) tokenFor(key store.Key, ring *seal.Ring) Token {
	signer, err := ring.First()
	r.must(err)
	return r.MintToken(signer, "access_", key, "")
}

// startHeld returns a token for a new session of ann's. That must be used within a minute, and then once a day.
func (r *rig) startHeld() Token {
	ref, err := r.StartHeld(r.t.Context(), []byte("holder"), Device{}, SignIn{User: "ann", Lifetime: Lifetime{Idle: 24 * time.Hour}}, time.Minute)
	r.must(err)
	return r.tokenFor(ref.Key, r.config.Ring)
}

func TestLoadHeld(t *testing.T) {
	use := func(r *rig, token Token) {
		_, err := r.Edit(r.t.Context(), r.KeyOfToken(token), func(s *State) error { s.NoteUse(time.Now()); return nil })
		r.must(err)
	}
	for name, c := range map[string]struct {
		change func(*rig, *Token)
		issued bool
		want   error
	}{
		"new":                    {func(*rig, *Token) {}, true, nil},
		"under a key we lack":    {func(r *rig, k *Token) { *k = r.tokenFor(r.KeyOfToken(*k), ringOf(2)) }, false, nil},
		"as another kind":        {func(_ *rig, k *Token) { k.Kind = "refresh_" }, false, ErrNoSession},
		"of a browser's session": {func(r *rig, k *Token) { *k = r.tokenFor(r.signIn("ann").Key, r.config.Ring) }, false, ErrNoSession},
		"never used":             {func(*rig, *Token) { time.Sleep(time.Minute) }, false, ErrNoSession},
		"past a browser's limit": {func(r *rig, k *Token) { use(r, *k); time.Sleep(23 * time.Hour) }, true, nil},
		"idle":                   {func(r *rig, k *Token) { use(r, *k); time.Sleep(24 * time.Hour) }, false, ErrNoSession},
		"ended":                  {func(r *rig, k *Token) { r.must(r.End(r.t.Context(), r.KeyOfToken(*k), "why")) }, false, ErrNoSession},
		"after a revoke-all":     {func(r *rig, _ *Token) { r.must(r.RevokeAll(r.t.Context(), "ann")) }, false, ErrNoSession},
		"in an outage":           {func(r *rig, _ *Token) { r.store.Set(faultstore.Down) }, false, record.ErrUnavailable},
	} {
		run(t, name, stored, func(t *testing.T, r *rig) {
			token := r.startHeld()
			c.change(r, &token)
			_, issued, err := r.LoadHeld(t.Context(), token)
			r.wantError(err, c.want)
			if issued != c.issued {
				t.Errorf("issued is %v", issued)
			}
		})
	}
}

func TestATokenIsNoCookie(t *testing.T) {
	run(t, "stored", stored, func(_ *testing.T, r *rig) {
		token := r.startHeld()
		r.want(visitor{credentials: []string{token.Reveal(), string(token.ticket)}}, Absent)
	})
}
