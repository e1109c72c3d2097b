package coatcheck_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coatcheck/coatcheck"
)

func newCookieSite(t *testing.T) *site {
	t.Helper()
	return newBareSite(t, coatcheck.Config{InCookie: true})
}

func TestTheBrowserHoldsOnlyTheCurrentPieces(t *testing.T) {
	s, b := newCookieSite(t), newBrowser()
	for _, step := range []struct {
		size int
		want string
	}{
		{7000, "[__Host-session __Host-session.1 __Host-session.2]"},
		{10, "[__Host-session]"},
		{4000, "[__Host-session __Host-session.1]"},
	} {
		s.do(b, s.note(strings.Repeat("x", step.size)))
		wantEqual(t, "cookies", fmt.Sprint(b.Names()), step.want)
		_, got := s.look(b)
		wantEqual(t, "the note's size", len(got.Note), step.size)
		for name, value := range b.Cookies() {
			wantEqual(t, "a piece fits in a browser", len(name)+len(value) <= 4096, true)
		}
	}
	s.do(b, s.SignOut)
	wantEqual(t, "cookies", len(b.Names()), 0)
}

func TestAMissingReorderedOrForeignPieceMakesAGuest(t *testing.T) {
	s := newCookieSite(t)
	grown := func() *browser {
		b := s.signedIn("ann")
		s.do(b, s.note(strings.Repeat("x", 7000)))
		return b
	}
	const second, third = sessionCookie + ".1", sessionCookie + ".2"
	whole := grown()
	own, foreign := whole.Cookies(), grown().Cookies()
	for _, changes := range []map[string]string{
		{second: ""},
		{sessionCookie: ""},
		{second: own[third], third: own[second]},
		{second: foreign[second]},
		{second: own[second][:9] + foreign[second][9:]},
		{sessionCookie: "2" + own[sessionCookie][1:]},
	} {
		b := whole.Copy()
		for name, value := range changes {
			b.Set(name, value)
		}
		s.wantUser(b, "")
	}
	s.wantUser(whole, "ann")
}

func TestDataTooBigForCookiesLeavesTheOldOne(t *testing.T) {
	s := newCookieSite(t)
	b := s.signedIn("ann")
	s.do(b, s.note(strings.Repeat("x", 11<<10)))
	before := b.Cookies()
	wantError(t, s.try(b, s.note(strings.Repeat("x", 12<<10))).err, coatcheck.ErrTooLarge)
	wantEqual(t, "the cookies are unchanged", maps.Equal(b.Cookies(), before), true)
}

func TestACookieSessionIsIssuedAgainAfterHalfItsLife(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newCookieSite(t)
		b := s.signedIn("ann")
		first := b.Copy()
		time.Sleep(59 * time.Minute)
		wantEqual(t, "issued before half", s.do(b, nothing).setsCookie(), false)
		time.Sleep(2 * time.Minute)
		wantEqual(t, "issued after half", s.do(b, nothing).setsCookie(), true)
		time.Sleep(time.Hour)
		s.wantUser(b, "ann")
		s.wantUser(first, "")

		eager := newBareSite(t, coatcheck.Config{InCookie: true, Rolling: coatcheck.Rolling{Threshold: 1}})
		wantEqual(t, "issued on every response", eager.do(eager.signedIn("ann"), nothing).setsCookie(), true)
	})
}

func TestWithoutAStoreNothingPretendsToRevoke(t *testing.T) {
	s := newCookieSite(t)
	_, listErr := s.List(t.Context(), "ann")
	for _, err := range []error{
		listErr, s.RevokeAll(t.Context(), "ann"), s.Revoke(t.Context(), "ann", "id"),
		s.try(s.signedIn("ann"), s.RevokeOthers).err, s.try(newBrowser(), s.guess("", true)).err,
	} {
		wantError(t, err, errors.ErrUnsupported)
	}
}

func TestSeveralSealedCookiesOnOneSite(t *testing.T) {
	s := newCookieSite(t)
	theme := must(coatcheck.New[string](coatcheck.Config{Keys: keys(t, keyA), InCookie: true, Cookie: coatcheck.Cookie{Name: "theme"}}))(t)
	b := newBrowser()
	both := func(do action) { b.Send(theme.Handler(s.handler(do)), b.Request(t.Context(), "GET", "/")) }
	both(func(ctx context.Context) error {
		return errors.Join(s.SignIn(ctx, "ann"), theme.Update(ctx, func(v *string) error { *v = "dark"; return nil }))
	})
	s.do(b, s.SignOut)
	var got string
	both(func(ctx context.Context) (err error) { got, err = theme.Get(ctx); return err })
	wantEqual(t, "the theme", got, "dark")
}
