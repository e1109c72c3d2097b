package coatcheck_test

import (
	"context"
	"net/http"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck"
)

// FuzzCookieHeader starts from real cookies of every kind. They are under a key
// that the sites lack, or of a user who was revoked, so none may be let in.
func FuzzCookieHeader(f *testing.F) {
	var sites []*site
	for _, k := range kinds {
		k.config.Attempts = lenient
		s := newSite(f, k.config, k.options...)
		s.config.Events = nil
		s.Sessions = must(coatcheck.New(s.config, k.options...))(f)
		for _, maker := range []*site{s, newSite(f, coatcheck.Config{InCookie: k.config.InCookie, Keys: keys(f, keyB)})} {
			b := maker.signedIn("ann")
			maker.do(b, maker.note(strings.Repeat("x", 3000)))
			f.Add(b.Request(f.Context(), http.MethodGet, "/").Header.Get("Cookie"))
		}
		// This also ends the cookies that were made by the fuzzer's other processes.
		wantError(f, s.RevokeAll(f.Context(), "ann"), nil)
		sites = append(sites, s)
	}
	f.Fuzz(func(t *testing.T, header string) {
		for _, s := range sites {
			r := newBrowser().Request(t.Context(), http.MethodGet, "/")
			r.Header["Cookie"] = []string{header}
			got := s.send(newBrowser(), r, func(ctx context.Context) error {
				_, ok := s.Current(ctx)
				wantEqual(t, "a session", ok, false)
				return nil
			})
			wantEqual(t, "status", got.Code, http.StatusOK)
			wantEqual(t, "a cookie is set", got.setsCookie(), false)
		}
	})
}
