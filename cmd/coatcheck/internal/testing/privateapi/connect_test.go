package privateapi

import (
	"context"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
	"github.com/coatcheck/coatcheck/store"
)

// RoundTrip is a browser's network: the provider, our public side, and a backend that shows its query.
func (s *site) RoundTrip(r *http.Request) (*http.Response, error) {
	w := httptest.NewRecorder()
	switch "https://" + r.URL.Host {
	case publicURL:
		s.Flows.Handler(http.NotFoundHandler()).ServeHTTP(w, r)
		s.mu.Lock()
		defer s.mu.Unlock()
		s.said.WriteString(oneTimeCode.ReplaceAllString(w.Body.String(), ""))
	case "https://backend.example":
		_, _ = w.WriteString(r.URL.RawQuery)
	default:
		return s.idp.Client().Transport.RoundTrip(r)
	}
	return w.Result(), nil
}

func (s *site) newLink(body string) string {
	s.Helper()
	return decode[struct{ URL string }](s.do("POST /v1/connect", body).want(200)).URL
}

// open follows a link in a new browser.
func (s *site) open(link string) (status int, page string) {
	jar, err := cookiejar.New(nil)
	s.must(err)
	res, err := (&http.Client{Transport: s, Jar: jar}).Get(link)
	s.must(err)
	body, err := io.ReadAll(res.Body)
	s.must(err)
	return res.StatusCode, string(body)
}

var oneTimeCode = regexp.MustCompile(`\b[A-Z2-7]{26}\b`)

// consent follows a new link, and returns the one-time code.
func (s *site) consent(body string) string {
	s.Helper()
	_, page := s.open(s.newLink(body))
	code := oneTimeCode.FindString(page)
	if code == "" {
		s.Fatalf("no code in %s", page)
	}
	s.keepSecret(code)
	return code
}

func (s *site) confirmAs(code, user string) reply {
	return s.do("POST /v1/connect/confirm", `{"code":"`+code+`","user":"`+user+`"}`)
}

func TestConnectLink(t *testing.T) {
	onSite(t, func(s *site) {
		link := s.newLink(`{"provider":"acme","user":"alice","return_to":"https://backend.example/back?code=stale&next=1"}`)
		_, query := s.open(link)
		code := oneTimeCode.FindString(query)
		if query != "code="+code+"&next=1" {
			s.Fatalf("the backend got %s", query)
		}
		if status, _ := s.open(link); status != http.StatusGone {
			s.Errorf("a used link gave %d", status)
		}
		s.do("GET /v1/users/alice/tokens/acme", "").want(404) // until it is confirmed

		var wins atomic.Int32
		var wg sync.WaitGroup
		for range 10 {
			wg.Go(func() {
				if r := s.confirmAs(code, "alice"); r.Code == 200 {
					wins.Add(1)
				} else {
					r.wantProblem(400, "invalid_code", "code")
				}
			})
		}
		wg.Wait()
		time.Sleep(time.Hour)
		if token := s.working("alice"); wins.Load() != 1 || token.AccountID != "alice" || token.Email != "alice@example.com" {
			s.Errorf("the code worked %d times, for %+v", wins.Load(), token.account)
		}
		s.wantAudit(1, `"msg":"connected"`, `"user":"alice"`, `"actor":"root"`)
	})
}

func TestCodeIsShownWithoutAReturnAddress(t *testing.T) {
	onSite(t, func(s *site) {
		code := s.consent(`{"provider":"acme"}`)
		if done := decode[map[string]string](s.confirmAs(" "+strings.ToLower(code), "").want(200)); done["user"] != "alice" || done["provider"] != "acme" {
			s.Errorf("got %v, want it under the account's own id", done)
		}
		s.working("alice")

		code = s.consent(`{"provider":"plain"}`)
		s.confirmAs(code, "").wantProblem(400, "invalid_request", "user")
		s.doAs("Bearer "+acmeToken, "POST /v1/connect/confirm", `{"code":"`+code+`","user":"ada"}`).wantProblem(400, "invalid_code", "code")
		s.confirmAs(code, "ada").want(200)
	})
}

// Mallory sends her link to Alice, who consents, and whose browser brings the code to the backend.
func TestForwardedLinkAttachesNothing(t *testing.T) {
	onSite(t, func(s *site) {
		code := s.consent(`{"provider":"acme","user":"mallory","return_to":"https://backend.example/"}`)
		s.confirmAs(code, "alice").wantProblem(403, "wrong_user", "user")
		s.confirmAs(code, "").wantProblem(403, "wrong_user", "user")
		if list := append(s.connections(rootToken, "mallory"), s.connections(rootToken, "alice")...); len(list) != 0 {
			s.Errorf("got %+v", list)
		}
	})
}

func TestLinksAndCodesLastTenMinutes(t *testing.T) {
	onSite(t, func(s *site) {
		link, code := s.newLink(`{"provider":"acme"}`), s.consent(`{"provider":"acme"}`)
		time.Sleep(10 * time.Minute)
		s.confirmAs(code, "ada").wantProblem(400, "invalid_code", "code")
		if status, _ := s.open(link); status != http.StatusGone {
			s.Errorf("an old link gave %d", status)
		}
	})
}

func TestCodeSurvivesAFailureToStore(t *testing.T) {
	onSite(t, func(s *site) {
		code := s.consent(`{"provider":"acme"}`)
		s.store.Set(func(_ context.Context, _ faultstore.Op, key store.Key, call func() error) error {
			if strings.HasSuffix(key.Name, "acme") {
				return faultstore.ErrDown
			}
			return call()
		})
		s.confirmAs(code, "alice").want(503)
		s.store.Set(nil)
		s.confirmAs(code, "alice").want(200)
		s.working("alice")
	})
}

func TestBadLinks(t *testing.T) {
	onSite(t, func(s *site) {
		s.do("POST /v1/connect", `{}`).wantProblem(400, "invalid_request", "provider")
		s.do("POST /v1/connect/confirm", `{}`).wantProblem(400, "invalid_code", "code")
		for _, to := range []string{"/back", "javascript:alert(1)", "https://u:hunter2@backend.example", "https://backend.example/" + strings.Repeat("x", 1000)} {
			s.do("POST /v1/connect", `{"provider":"acme","return_to":"`+to+`"}`).wantProblem(400, "invalid_request", "return_to")
		}
	})
}
