package login_test

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/provider/providertest"
	"github.com/coatcheck/coatcheck/vault"
)

type answer struct {
	status int
	body   string
}

func (a answer) write(w http.ResponseWriter) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(a.status)
	_, _ = io.WriteString(w, a.body)
}

// answerRefreshes gives one answer to real refresh tokens, and another to the one that is made up.
func (r *replica) answerRefreshes(toGrants, toCheck answer) {
	r.intercept("/token", func(w http.ResponseWriter, req *http.Request, next http.Handler) {
		switch token := req.PostFormValue("refresh_token"); {
		case token == "":
			next.ServeHTTP(w, req)
		case strings.HasPrefix(token, "refresh-"):
			toGrants.write(w)
		default:
			toCheck.write(w)
		}
	})
}

func (r *replica) connectService(b *browser) {
	r.open(b, r.approve(r.idp, r.open(b, "/auth/connect/service")))
}

func (r *replica) serviceError() error {
	_, err := r.vault.Token(r.t.Context(), "idp:alice", "service")
	return err
}

var (
	invalidGrant  = answer{400, `{"error":"invalid_grant"}`}
	giteaExpired  = answer{400, `{"error":"unauthorized_client","error_description":"unable to parse refresh token"}`}
	serverError   = answer{500, `{"error":"server_error"}`}
	wrongSecret   = answer{401, `{"error":"invalid_client"}`}
	keycloakWrong = answer{400, `{"error":"unauthorized_client","error_description":"Invalid client secret"}`}
)

func TestOnlyAGrantsOwnFaultLeadsToConsent(t *testing.T) {
	for name, c := range map[string]struct {
		toGrants, toCheck answer
		stuck             bool
	}{
		"Gitea's expired token":          {giteaExpired, giteaExpired, true},
		"Dex's user who is gone":         {serverError, answer{400, `{"error":"invalid_request"}`}, true},
		"Keycloak's withdrawn consent":   {answer{400, `{"error":"invalid_scope"}`}, invalidGrant, true},
		"words that nobody has listed":   {answer{403, `{"code":"E17"}`}, invalidGrant, true},
		"Exact Online's throttling":      {answer{400, `{"error":"access_denied","error_description":"Rate limit exceeded"}`}, invalidGrant, false},
		"Zoho's throttling":              {answer{400, `{"error":"Access Denied","error_description":"You have made too many requests"}`}, invalidGrant, false},
		"an unlisted throttle":           {answer{400, `{"error":"access_denied","error_description":"Request limit reached"}`}, invalidGrant, false},
		"a scope that is refused to all": {answer{400, `{"error":"invalid_scope"}`}, answer{400, `{"error":"invalid_scope"}`}, false},
		"an outage":                      {serverError, serverError, false},
		"a proxy that refuses all":       {answer{400, `<html>`}, answer{400, `<html>`}, false},
		"our wrong secret":               {wrongSecret, wrongSecret, false},
		"our wrong secret, at Keycloak":  {keycloakWrong, keycloakWrong, false},
		"our wrong secret, checked last": {wrongSecret, invalidGrant, false},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, setup{}, func(t *testing.T, r *replica) {
				b := r.signedIn()
				r.connectService(b)
				r.answerRefreshes(c.toGrants, c.toCheck)
				time.Sleep(tokenLife - 29*time.Second)
				for range 5 {
					r.token(b)
					wantEqual(t, "error while the token is valid", r.serviceError(), nil)
					time.Sleep(5 * time.Second)
				}
				for range 20 {
					time.Sleep(15 * time.Second)
					_, _ = r.call(b, "/token"), r.serviceError()
				}

				status, failure, state := http.StatusServiceUnavailable, vault.ErrUnavailable, vault.Failing
				if c.stuck {
					status, failure, state = http.StatusUnauthorized, vault.ErrNeedsConsent, vault.NeedsConsent
				}
				r.wantStatus(b, "/token", status)
				wantEqual(t, "the connection's error", errors.Is(r.serviceError(), failure), true)
				wantEqual(t, "its state", must(r.vault.List(t.Context(), "idp:alice"))(t)[0].State, state)
				page := r.open(r.signedIn(), "/auth/account").Body.String()
				wantEqual(t, "the account page offers to connect", strings.Contains(page, `href="/auth/connect/service"`), true)

				// Nothing was destroyed.
				r.idp.Intercept(nil)
				time.Sleep(time.Minute)
				r.token(b)
				wantEqual(t, "error after the recovery", r.serviceError(), nil)
			})
		})
	}
}

func TestManyUsersWhoGetA5xxAreAnOutage(t *testing.T) {
	run(t, setup{}, func(_ *testing.T, r *replica) {
		browsers := []*browser{r.signedIn()}
		r.idp.SetUser(providertest.User{Subject: "bob"})
		browsers = append(browsers, r.signedIn())
		r.answerRefreshes(serverError, invalidGrant) // its database is down, and a made-up token never gets that far
		time.Sleep(tokenLife)
		for range 40 {
			time.Sleep(15 * time.Second)
			for _, b := range browsers {
				r.wantStatus(b, "/token", http.StatusServiceUnavailable)
			}
		}
	})
}

func TestOneUsersDevicesThatGetA500AreNoOutage(t *testing.T) {
	run(t, setup{}, func(_ *testing.T, r *replica) {
		laptop, phone := r.signedIn(), r.signedIn()
		r.answerRefreshes(serverError, invalidGrant)
		time.Sleep(tokenLife)
		for range 10 {
			time.Sleep(15 * time.Second)
			_, _ = r.call(laptop, "/token"), r.call(phone, "/token")
		}
		r.wantStatus(laptop, "/token", http.StatusUnauthorized)
		r.wantStatus(phone, "/token", http.StatusUnauthorized)
	})
}

func randomAnswer(random *rand.Rand) answer {
	pick := func(list ...string) string { return list[random.IntN(len(list))] }
	statuses := []int{200, 204, 302, 400, 400, 400, 401, 403, 404, 409, 418, 429, 500, 502, 503}
	code := pick("access_denied", "invalid_request", "invalid_scope", "unauthorized_client", "invalid_client", "server_error", "E17", "")
	description := pick("", "Rate limit exceeded", "token expired", "Invalid client secret", "revoked", "try again")
	body := pick(
		fmt.Sprintf(`{"error":%q,"error_description":%q}`, code, description), fmt.Sprintf(`{"error":%q}`, code),
		`{"error":{"code":7}}`, `{"access_token":""}`, `{"refresh_token":"x","expires_in":-1}`, `[`, ``, `<html>invalid_grant</html>`, "\xff\x00",
	)
	if random.IntN(150) == 0 {
		return invalidGrant
	}
	return answer{statuses[random.IntN(len(statuses))], body}
}

func TestNoAnswerWithholdsAValidTokenOrLeavesAUserStuck(t *testing.T) {
	for seed := range uint64(60) {
		run(t, setup{}, func(t *testing.T, r *replica) {
			random, expiry := rand.New(rand.NewPCG(seed, 0)), time.Now().Add(tokenLife)
			b := r.signedIn()
			r.connectService(b)
			var mu sync.Mutex
			refusedClearly := false
			r.intercept("/token", func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
				mu.Lock()
				defer mu.Unlock()
				a := randomAnswer(random)
				refusedClearly = refusedClearly || a == invalidGrant
				w.Header().Set("Retry-After", []string{"", "", "", "5", "99999999", "-1"}[random.IntN(6)])
				a.write(w)
			})
			time.Sleep(tokenLife - time.Minute)
			for range 60 {
				status, err := r.call(b, "/token").Code, r.serviceError()
				mu.Lock()
				mustGive := !refusedClearly && time.Now().Before(expiry)
				mu.Unlock()
				if withheld := status != http.StatusOK || err != nil; mustGive && withheld {
					t.Fatalf("seed %d: a valid token was withheld: status %d, error %v", seed, status, err)
				}
				time.Sleep(4 * time.Second)
			}

			r.idp.Intercept(nil)
			time.Sleep(time.Minute)
			status, err := r.call(b, "/token").Code, r.serviceError()
			if refusedClearly && status == http.StatusUnauthorized {
				b = r.signedIn()
			}
			if refusedClearly && errors.Is(err, vault.ErrNeedsConsent) {
				r.connectService(b)
			}
			if status, err := r.call(b, "/token").Code, r.serviceError(); status != http.StatusOK || err != nil {
				t.Fatalf("seed %d: with the provider well again, the status is %d and the error %v", seed, status, err)
			}
		})
	}
}

func TestANewConsentReplacesAStuckGrant(t *testing.T) {
	run(t, setup{}, func(t *testing.T, r *replica) {
		b := r.signedIn()
		r.connectService(b)
		r.answerRefreshes(giteaExpired, giteaExpired)
		time.Sleep(tokenLife)
		for range 2 {
			_, _ = r.call(b, "/"), r.serviceError()
			time.Sleep(10 * time.Second)
		}
		wantEqual(t, "error", r.serviceError(), vault.ErrNeedsConsent)
		r.wantStatus(b, "/", http.StatusUnauthorized)
		r.open(b, r.begin(b, "/"))
		r.connectService(b)
		r.token(b)
		wantEqual(t, "error after the consent", r.serviceError(), nil)
		wantEqual(t, "sessions", len(must(r.sessions.List(t.Context(), "idp:alice"))(t)), 1)
	})
}
