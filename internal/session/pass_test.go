package session

import (
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
)

func (r *rig) addPass(s *Session, life time.Duration) (Pass, string) {
	p, token, err := r.AddPass(r.t.Context(), s.Key, Pass{Name: "report", Maker: "app", Routes: []string{"/api/"}}, life)
	r.must(err)
	return p, token.Reveal()
}

func anyPass(*Pass) bool { return true }

func TestLoadPass(t *testing.T) {
	type made struct {
		s     *Session
		pass  Pass
		token string
	}
	for name, c := range map[string]struct {
		change func(*rig, *made)
		want   error
	}{
		"new":                     {func(*rig, *made) {}, nil},
		"under a retired key":     {func(r *rig, _ *made) { r.config.Ring = ringOf(2) }, nil},
		"after a new cookie":      {func(r *rig, m *made) { r.must(r.Rotate(r.t.Context(), visitor{}, m.s)) }, nil},
		"in its last moment":      {func(*rig, *made) { time.Sleep(time.Minute - time.Millisecond) }, nil},
		"expired":                 {func(*rig, *made) { time.Sleep(time.Minute) }, ErrNoSession},
		"revoked":                 {func(r *rig, m *made) { r.must(r.EndPass(r.t.Context(), m.s.Key, m.pass.ID, anyPass)) }, ErrNoSession},
		"of an ended session":     {func(r *rig, m *made) { r.must(r.Revoke(r.t.Context(), m.s.Key)) }, ErrNoSession},
		"made with only the keys": {func(r *rig, m *made) { m.token = r.MintToken(must(r.Signers())[0], PassKind, m.s.Key, "").Reveal() }, ErrNoSession},
		"in an outage":            {func(r *rig, _ *made) { r.store.Set(faultstore.Down) }, record.ErrUnavailable},
		// With its key gone, only the hash judges a token.
		"that is a cookie under a retired key": {func(r *rig, m *made) { r.config.Ring, m.token = ringOf(2), "ccp_"+m.s.Credential }, ErrNoSession},
	} {
		run(t, name, stored, func(t *testing.T, r *rig) {
			m := &made{s: r.signIn("ann")}
			m.pass, m.token = r.addPass(m.s, time.Minute)
			c.change(r, m)
			_, err := r.LoadPass(t.Context(), m.token)
			r.wantError(err, c.want)
		})
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestAPassIsNoCookieAndKeepsNothingAlive(t *testing.T) {
	run(t, "stored", stored, func(t *testing.T, r *rig) {
		s := r.signIn("ann")
		_, token := r.addPass(s, 400*24*time.Hour)
		r.config.Ring = ringOf(2)
		r.want(visitor{credentials: []string{strings.TrimPrefix(token, "ccp_")}}, Absent)
		for time.Now().Before(s.Expires()) {
			byPass := must(r.LoadPass(t.Context(), token))
			r.NotePassUse(t.Context(), byPass).Wait()
			r.wantError(r.Update(t.Context(), visitor{}, byPass, add("x")), ErrEnded)
			time.Sleep(10 * time.Minute)
		}
		_, err := r.LoadPass(t.Context(), token)
		r.wantError(err, ErrNoSession)
	})
}

func TestASessionHasRoomForSoManyPasses(t *testing.T) {
	run(t, "by number", stored, func(t *testing.T, r *rig) {
		s := r.signIn("ann")
		for range maxPasses {
			r.addPass(s, time.Minute)
		}
		_, _, err := r.AddPass(t.Context(), s.Key, Pass{}, time.Minute)
		r.wantError(err, ErrTooManyPasses)
		time.Sleep(time.Minute)
		r.addPass(s, time.Minute)
	})
	run(t, "by size", stored, func(t *testing.T, r *rig) {
		_, _, err := r.AddPass(t.Context(), r.signIn("ann").Key, Pass{Name: strings.Repeat("n", maxPassesSize)}, time.Minute)
		r.wantError(err, ErrTooManyPasses)
	})
}
