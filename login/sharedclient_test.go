package login_test

import (
	"net/http"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
	"github.com/coatcheck/coatcheck/provider"
	"github.com/coatcheck/coatcheck/vault"
)

// At Google, one revocation ends all that an account has given a client.
func TestOnlyTheLastGrantAtASharedClientIsRevoked(t *testing.T) {
	everywhere := func(r *replica) error { return r.sessions.RevokeAll(r.t.Context(), "idp:alice") }
	disconnect := func(r *replica) error { return r.vault.Delete(r.t.Context(), "idp:alice", "service") }
	for name, endings := range map[string][2]func(*replica) error{"sessions first": {everywhere, disconnect}, "connection first": {disconnect, everywhere}} {
		t.Run(name, func(t *testing.T) {
			run(t, setup{preset: "google", servicePreset: "google"}, func(t *testing.T, r *replica) {
				r.signedIn()
				connection := vault.Grant{Token: r.idp.Issue("alice"), Account: provider.Identity{Subject: "alice"}}
				wantEqual(t, "error", r.vault.Put(t.Context(), "idp:alice", "service", connection), nil)
				for revocations, end := range endings {
					wantEqual(t, "error", end(r), nil)
					time.Sleep(time.Minute)
					wantEqual(t, "revocations", r.idp.Revocations(), revocations)
				}
			})
		})
	}
}

func TestARetriedRevocationSparesASignInThatCameSince(t *testing.T) {
	for preset, revocations := range map[string]int{"": 1, "google": 0} {
		run(t, setup{preset: preset}, func(t *testing.T, r *replica) {
			b := r.signedIn()
			r.intercept("/revoke", func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { w.WriteHeader(http.StatusBadGateway) })
			r.post(b, "/auth/logout", nil)
			r.kill()
			next := r.newReplica()
			next.signedIn()
			r.idp.Intercept(nil)
			time.Sleep(time.Minute)
			wantEqual(t, "revocations at "+preset, r.idp.Revocations(), revocations)
		})
	}
}

func TestEndingManySessionsListsThemAFewTimes(t *testing.T) {
	run(t, setup{}, func(t *testing.T, r *replica) {
		const sessions = 200
		for range sessions {
			r.signedIn()
		}
		before := r.store.Calls(faultstore.List)
		wantEqual(t, "error", r.sessions.RevokeAll(t.Context(), "idp:alice"), nil)
		wantEqual(t, "revocations", r.idp.Revocations(), sessions)
		if listings := r.store.Calls(faultstore.List) - before; listings > 3 {
			t.Errorf("%d listings", listings)
		}
	})
}
