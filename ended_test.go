package coatcheck_test

import (
	"context"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck"
)

// Chrome drops no-store pages from its back/forward cache only when a cookie changes.
func TestASessionThatEndedElsewhereChangesAnotherCookieOnce(t *testing.T) {
	s, b := newSite(t, coatcheck.Config{}), newBrowser()
	visit := func() string {
		return strings.Join(s.try(b, func(context.Context) error { return nil }).Header().Values("Set-Cookie"), "|")
	}
	wantEqual(t, "a guest's cookies", visit(), "")
	for range 2 {
		s.do(b, s.signIn("ann"))
		wantEqual(t, "a live session's cookies", visit(), "")
		s.do(b.Copy(), s.SignOut)
		if set := visit(); !strings.HasPrefix(set, sessionCookie+"-ended=") || !strings.Contains(set, "HttpOnly") || strings.Contains(set, "|") {
			t.Errorf("the first request after the end set %q", set)
		}
		wantEqual(t, "the second request's cookies", visit(), "")
	}
}
