// Package sessiontest helps to test handlers that use sessions.
package sessiontest

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/coatcheck/coatcheck"
)

// SignIn makes a real session for user with the given data, and adds its
// cookie or bearer token to r. An empty user gives a guest's session. Pass r to
// a handler that is wrapped in the sessions' Handler.
func SignIn[T any](t testing.TB, sessions *coatcheck.Sessions[T], r *http.Request, user string, data T) {
	t.Helper()
	w := httptest.NewRecorder()
	sessions.RouteHandler(coatcheck.Route{}, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if user != "" {
			if err := sessions.SignIn(r.Context(), user); err != nil {
				t.Fatalf("signing in: %v", err)
			}
		}
		if err := sessions.Update(r.Context(), func(v *T) error { *v = data; return nil }); err != nil {
			t.Fatalf("storing the session's data: %v", err)
		}
	})).ServeHTTP(w, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/", nil))

	if token := w.Header().Get("Session-Token"); token != "" {
		r.Header.Set("Authorization", "Bearer "+token)
	}
	for _, c := range w.Result().Cookies() {
		r.AddCookie(c)
	}
}
