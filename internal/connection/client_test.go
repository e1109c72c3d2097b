package connection

import (
	"cmp"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"time"

	"github.com/coatcheck/coatcheck/internal/oauth"
)

const apiURL = "https://api.example"

// An api stands in for every host. It redirects to the query's "to", and
// otherwise answers 401 to a token that is refused.
type api struct {
	refuses func(token string) bool
	// seen has a line for each request: its origin, whether it had a token, and its body.
	seen []string
}

func (a *api) RoundTrip(r *http.Request) (*http.Response, error) {
	body, err := io.ReadAll(cmp.Or[io.Reader](r.Body, http.NoBody))
	token, has := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
	a.seen = append(a.seen, r.URL.Scheme+"://"+r.URL.Host+map[bool]string{true: " token"}[has]+string(body))
	w := httptest.NewRecorder()
	if to := r.URL.Query().Get("to"); to != "" {
		http.Redirect(w, r, to, http.StatusTemporaryRedirect)
	} else if !has || a.refuses != nil && a.refuses(token) {
		w.WriteHeader(http.StatusUnauthorized)
	}
	return w.Result(), err
}

func (w *world) client(a *api) *http.Client {
	origins := []string{apiURL, "https://files.example/"}
	w.must(w.a.CheckClient("ada", "acme", origins))
	return &http.Client{Transport: &Transport{Vault: w.a, User: "ada", Provider: "acme", Origins: origins, Base: a}}
}

func TestClientRefreshesAndRetriesOnce(t *testing.T) {
	for name, c := range map[string]struct {
		body          io.Reader
		always        bool
		status, tries int
	}{
		"no body":         {nil, false, 200, 2},
		"replayable body": {strings.NewReader(" body"), false, 200, 2},
		"streamed body":   {io.MultiReader(strings.NewReader(" body")), false, 401, 1},
		"always refused":  {nil, true, 401, 2},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				first := w.connect("ada").Access.Reveal()
				a := &api{refuses: func(token string) bool { return c.always || token == first }}
				r, err := http.NewRequestWithContext(w.Context(), http.MethodPost, apiURL, c.body)
				w.must(err)
				res, err := w.client(a).Do(r)
				w.must(err)
				if res.StatusCode != c.status || len(a.seen) != c.tries || a.seen[0] != a.seen[c.tries-1] || len(r.Header) != 0 {
					w.Errorf("got %d after %q, and the caller's request has %d headers", res.StatusCode, a.seen, len(r.Header))
				}
				w.wantRefreshes(1)
			})
		})
	}
}

func TestClientTakesSomeoneElsesRefresh(t *testing.T) {
	inWorld(t, func(w *world) {
		first := w.connect("ada").Access
		res, err := w.client(&api{refuses: func(token string) bool {
			_, err := w.b.Refresh(w.Context(), "ada", "acme", first)
			return err != nil || token == first.Reveal()
		}}).Get(apiURL)
		if err != nil || res.StatusCode != http.StatusOK {
			w.Errorf("got %v, %v", res, err)
		}
		w.wantRefreshes(1)
	})
}

func TestClientSendsTheTokenOnlyToItsOrigins(t *testing.T) {
	inWorld(t, func(w *world) {
		w.connect("ada")
		for to, suffix := range map[string]string{
			"https://files.example": " token", "https://API.example:443": " token",
			"https://other.example": "", "http://api.example": "", "https://api.example:8443": "",
			"https://sub.api.example": "", "https://api.example.other.example": "",
		} {
			a := new(api)
			_, err := w.client(a).Get(apiURL + "?to=" + to)
			w.must(err)
			_, err = w.client(a).Get(to)
			w.must(err)
			if want := []string{apiURL + " token", to + suffix, to + suffix}; !slices.Equal(a.seen, want) {
				w.Errorf("got %q, want %q", a.seen, want)
			}
		}
		w.wantRefreshes(0) // a stranger's 401 means nothing
	})
}

func TestClientReportsTheVaultsErrors(t *testing.T) {
	inWorld(t, func(w *world) {
		a := &api{refuses: func(string) bool { return true }}
		if _, err := w.client(a).Get(apiURL); !errors.Is(err, ErrNotConnected) || a.seen != nil {
			w.Errorf("got %v after %q", err, a.seen)
		}
		w.connect("ada")
		w.idp.RevokeUser("ada")
		if _, err := w.client(a).Get(apiURL); !errors.Is(err, ErrNeedsConsent) {
			w.Errorf("got %v", err)
		}
	})
}

func TestClientNeedsOrigins(t *testing.T) {
	inWorld(t, func(w *world) {
		// A path would look like a limit, and be none.
		for _, origins := range [][]string{nil, {""}, {"api.example"}, {"https://u:p@api.example"}, {apiURL, apiURL + "/v1"}} {
			if err := w.a.CheckClient("ada", "acme", origins); err == nil {
				w.Errorf("%q: no error", origins)
			}
		}
		if err := w.a.CheckClient("ada", "other", []string{apiURL}); !errors.Is(err, ErrUnknownProvider) {
			w.Errorf("got %v", err)
		}
	})
}

func TestTokenSource(t *testing.T) {
	inWorld(t, func(w *world) {
		source := w.b.TokenSource(w.Context(), "ada", "acme")
		w.connect("ada")
		time.Sleep(time.Hour)
		token, err := source.Token()
		w.must(err)
		if _, active := w.idp.Active(token.AccessToken); !active || token.RefreshToken != "" || time.Until(token.Expiry) != time.Hour {
			w.Errorf("active %v, until %v", active, token.Expiry)
		}
		w.must(w.a.Delete(w.Context(), "ada", "acme"))
		if _, err := source.Token(); !errors.Is(err, ErrNotConnected) {
			w.Errorf("after a disconnect, got %v", err)
		}
	})
}

func TestA401LeavesAConnectionWithNoRefreshTokenAlone(t *testing.T) {
	inWorld(t, func(w *world) {
		w.must(w.a.Put(w.Context(), "ada", "acme", Grant{Token: oauth.Token{Access: "lasting"}}))
		r, err := http.NewRequestWithContext(w.Context(), http.MethodGet, apiURL, nil)
		w.must(err)
		res, err := w.client(&api{refuses: func(string) bool { return true }}).Do(r)
		w.must(err)
		if g, err := w.a.Token(w.Context(), "ada", "acme"); res.StatusCode != http.StatusUnauthorized || g.Token.Access != "lasting" {
			t.Errorf("got status %d, and then %v", res.StatusCode, err)
		}
	})
}
