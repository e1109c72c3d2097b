package login_test

import (
	"errors"
	"net/http"
	"net/url"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/login"
	"github.com/coatcheck/coatcheck/secret"
)

func (r *replica) connections(user string) int {
	r.t.Helper()
	return len(must(r.vault.List(r.t.Context(), user))(r.t))
}

func TestConnectAndDisconnect(t *testing.T) {
	run(t, setup{}, func(t *testing.T, r *replica) {
		r.wantStatus(newBrowser(), "/auth/connect/service", http.StatusUnauthorized)
		b := r.signedIn()
		r.wantStatus(b, "/auth/connect/unknown", http.StatusNotFound)
		got := r.open(b, r.approve(r.idp, r.open(b, "/auth/connect/service?rd=/done")))
		wantEqual(t, "the return address", got.Header().Get("Location"), "/done")
		wantEqual(t, "connections", r.connections("idp:alice"), 1)
		r.post(b, "/auth/disconnect/service", nil)
		wantEqual(t, "connections and revocations", [2]int{r.connections("idp:alice"), r.idp.Revocations()}, [2]int{0, 1})
	})
}

func TestAConnectionIsNotStoredOnceItsSessionHasEnded(t *testing.T) {
	run(t, setup{}, func(t *testing.T, r *replica) {
		b := r.signedIn()
		callback := r.approve(r.idp, r.open(b, "/auth/connect/service"))
		r.post(b, "/auth/logout", nil)
		r.open(b, r.begin(b, ""))
		wantEqual(t, "status", r.open(b, callback).Code, http.StatusBadRequest)
		wantEqual(t, "connections", r.connections("idp:alice"), 0)
	})
}

func TestALinkAndItsCodeEachWorkOnce(t *testing.T) {
	run(t, setup{}, func(t *testing.T, r *replica) {
		newLink := func() string {
			link, _, err := r.flows.NewLink(t.Context(), login.Link{Provider: "service", User: "ann", ReturnTo: "https://backend.example/back?tab=1"})
			return must(link, err)(t)
		}
		link, late, b := newLink(), newLink(), newBrowser()
		back := must(url.Parse(r.open(b, r.approve(r.idp, r.open(b, link))).Header().Get("Location")))(t)
		wantEqual(t, "the backend's own query", back.Query().Get("tab"), "1")
		wantEqual(t, "status of a second use", r.open(newBrowser(), link).Code, http.StatusGone)
		wantEqual(t, "connections before the code comes back", r.connections("ann"), 0)

		for _, step := range []struct {
			user string
			want error
		}{{"mallory", login.ErrWrongUser}, {"ann", nil}, {"ann", login.ErrInvalidCode}} {
			_, err := r.flows.Confirm(t.Context(), login.Confirmation{Code: secret.String(back.Query().Get("code")), User: step.user})
			if !errors.Is(err, step.want) {
				t.Fatalf("as %s: got %v, want %v", step.user, err, step.want)
			}
		}
		wantEqual(t, "connections", r.connections("ann"), 1)
		time.Sleep(10 * time.Minute)
		wantEqual(t, "status of a late link", r.open(b, late).Code, http.StatusGone)
	})
}
