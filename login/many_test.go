package login_test

import (
	"context"
	"net/http"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
)

func TestPromise7AUserWithThousandsOfSessions(t *testing.T) {
	run(t, setup{}, func(t *testing.T, r *replica) {
		const others = 2020
		var sid string
		r.spySID(func(seen string) { sid = seen })
		b := r.signedIn()
		for range others {
			wantEqual(t, "error", r.handle(newBrowser(), func(ctx context.Context) error { return r.sessions.SignIn(ctx, "idp:alice") }), nil)
		}

		first := r.open(b, "/auth/account")
		wantEqual(t, "devices on the first page", strings.Count(first.Body.String(), "last seen <time"), 50)
		wantEqual(t, "this one is among them", strings.Contains(first.Body.String(), "This device"), true)
		wantEqual(t, "the way on", r.link(first, "Older"), "?page=2&rd=%2f")
		last := r.open(b, "/auth/account?page=99999")
		wantEqual(t, "devices on the last page", strings.Count(last.Body.String(), "last seen <time"), (others+1)%50)

		before := r.store.Calls(faultstore.Get)
		wantEqual(t, "status of the logout", r.backchannel(r.idp.LogoutToken("", sid, nil)), http.StatusOK)
		wantEqual(t, "reads", r.store.Calls(faultstore.Get)-before, 2) // of the sid, and of the one debt
		r.wantStatus(b, "/", http.StatusUnauthorized)
	})
}
