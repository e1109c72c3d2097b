package login_test

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/login"
)

// withoutField answers as next does, less one field of the JSON.
func withoutField(w http.ResponseWriter, r *http.Request, next http.Handler, name string) {
	got := httptest.NewRecorder()
	next.ServeHTTP(got, r)
	var fields map[string]any
	_ = json.Unmarshal(got.Body.Bytes(), &fields)
	delete(fields, name)
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(got.Code)
	_ = json.NewEncoder(w).Encode(fields)
}

// offlineOf names how a request asks for offline access.
func offlineOf(query url.Values) string {
	switch {
	case !strings.Contains(query.Get("scope"), "offline_access"):
		return "plain"
	case query.Get("prompt") == "consent":
		return "consent"
	default:
		return "scope"
	}
}

// wantOffline imitates a provider that gives a refresh token only to the requests in gives.
func (w *world) wantOffline(gives string, refuses bool) {
	var last string
	w.idp.Intercept(func(rw http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.URL.Path == "/authorize" {
			last = offlineOf(r.Form)
		}
		switch {
		case r.URL.Path == "/authorize" && refuses && last != "plain":
			back := url.Values{"error": {"invalid_scope"}, "state": {r.Form.Get("state")}, "iss": {w.idp.URL}}
			http.Redirect(rw, r, r.Form.Get("redirect_uri")+"?"+back.Encode(), http.StatusFound)
		case r.Form.Has("code") && !strings.Contains(gives, last):
			withoutField(rw, r, next, "refresh_token")
		default:
			next.ServeHTTP(rw, r)
		}
	})
}

func (r *replica) offlineTrips(b *browser, target string) string {
	r.t.Helper()
	last, asked := r.follow(b, r.open(b, target))
	wantEqual(r.t, "status of the last callback", last.Code, http.StatusFound)
	var trips []string
	for _, query := range asked {
		trips = append(trips, offlineOf(query))
	}
	return strings.Join(trips, " ")
}

func TestOfflineAccessIsAskedForWhereItIsNeeded(t *testing.T) {
	for name, c := range map[string]struct {
		gives   string
		refuses bool
		params  map[string]string
		trips   []string // of each sign-in, in turn
		later   int
	}{
		"not needed":      {gives: "plain", trips: []string{"plain", "plain"}, later: 200},
		"the scope":       {gives: "scope consent", trips: []string{"plain consent", "scope", "scope"}, later: 200},
		"and consent":     {gives: "consent", trips: []string{"plain consent", "scope consent", "consent"}, later: 200},
		"nothing helps":   {trips: []string{"plain consent", "plain"}, later: 401},
		"invalid_scope":   {refuses: true, trips: []string{"plain consent plain", "plain"}, later: 401},
		"scopes were set": {gives: "consent", params: map[string]string{"scope": "openid email"}, trips: []string{"plain"}, later: 401},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, setup{params: c.params}, func(t *testing.T, r *replica) {
				r.wantOffline(c.gives, c.refuses)
				var browsers []*browser
				for _, want := range c.trips {
					b := newBrowser()
					wantEqual(t, "trips", r.offlineTrips(b, "/auth/login"), want)
					r.wantStatus(b, "/token", http.StatusOK)
					browsers = append(browsers, b)
				}
				time.Sleep(tokenLife + time.Second)
				for _, b := range browsers {
					r.wantStatus(b, "/token", c.later)
				}
			})
		})
	}
}

func TestATrialOfOfflineAccessLocksNobodyOut(t *testing.T) {
	for _, comesBack := range []bool{true, false} {
		run(t, setup{}, func(t *testing.T, r *replica) {
			r.wantOffline("", false)
			b := newBrowser()
			trial := r.open(b, r.begin(b, "/"))
			if comesBack {
				denied := r.open(b, "/auth/callback?error=access_denied&state="+queryOf(t, trial).Get("state"))
				r.open(b, r.approve(r.idp, denied))
				r.wantStatus(b, "/token", http.StatusOK)
			}
			wantEqual(t, "the next user's trips", r.offlineTrips(newBrowser(), "/auth/login"), "plain")
		})
	}
}

func TestAConnectionAsksForOfflineAccessToo(t *testing.T) {
	run(t, setup{}, func(t *testing.T, r *replica) {
		b := r.signedIn()
		r.wantOffline("scope consent", false)
		wantEqual(t, "trips", r.offlineTrips(b, "/auth/connect/service"), "plain consent")
		wantEqual(t, "connections", r.connections("idp:alice"), 1)
	})
	run(t, setup{}, func(t *testing.T, r *replica) {
		r.wantOffline("scope consent", false)
		r.consent(login.Link{})
		time.Sleep(tokenLife + time.Second)
		must(r.vault.Token(t.Context(), "ann", "service"))(t)
	})
}

func TestAServerWithOnlyOAuthMetadataConnectsButSignsNobodyIn(t *testing.T) {
	run(t, setup{}, func(t *testing.T, r *replica) {
		r.idp.Intercept(func(w http.ResponseWriter, req *http.Request, next http.Handler) {
			switch req.URL.Path {
			case "/.well-known/openid-configuration":
				http.NotFound(w, req)
			case "/.well-known/oauth-authorization-server":
				_ = json.NewEncoder(w).Encode(map[string]string{
					"issuer": r.idp.URL, "authorization_endpoint": r.idp.URL + "/authorize", "token_endpoint": r.idp.URL + "/token",
				})
			case "/token":
				withoutField(w, req, next, "id_token")
			default:
				next.ServeHTTP(w, req)
			}
		})
		asked, _ := r.consent(login.Link{})
		wantEqual(t, "scope and nonce", asked.Get("scope")+asked.Get("nonce"), "")
		time.Sleep(tokenLife + time.Second)
		must(r.vault.Token(t.Context(), "ann", "service"))(t)

		b := newBrowser()
		last, _ := r.follow(b, r.open(b, "/auth/login"))
		wantEqual(t, "status of a sign-in", last.Code, http.StatusServiceUnavailable)
		r.wantStatus(b, "/", http.StatusUnauthorized)
	})
}
