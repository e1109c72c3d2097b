package login_test

import (
	"context"
	"html"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/login"
	"github.com/coatcheck/coatcheck/provider/providertest"
)

// formIn returns what the first button of the page's first form with that action would send.
func formIn(t *testing.T, page response, action string) url.Values {
	t.Helper()
	form := regexp.MustCompile(`(?s)action="` + action + `">(.*?)</form>`).FindStringSubmatch(page.Body.String())
	if form == nil {
		t.Fatalf("the page has no form for %s", action)
	}
	fields := url.Values{}
	for _, field := range regexp.MustCompile(`name="(\w+)" value="([^"]*)"`).FindAllStringSubmatch(form[1], -1) {
		if field[1] != "everywhere" {
			fields.Set(field[1], html.UnescapeString(field[2]))
		}
	}
	return fields
}

func buttonIn(t *testing.T, page response, text string) string {
	t.Helper()
	link := regexp.MustCompile(`href="([^"]*)">` + text + `<`).FindStringSubmatch(page.Body.String())
	if link == nil {
		t.Fatalf("the page, with status %d, has no button %q", page.Code, text)
	}
	return html.UnescapeString(link[1])
}

func (r *replica) connect(b *browser) {
	r.open(b, r.approve(r.idp, r.open(b, "/auth/connect/service")))
}

// send is a request with headers of its own, as names and values in turn.
func (r *replica) send(b *browser, method, target string, headers ...string) response {
	req, w := b.Request(r.t.Context(), method, target), httptest.NewRecorder()
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	r.flows.Handler(r.flows.Require(http.NotFoundHandler())).ServeHTTP(w, req)
	return w
}

func TestAnOldTabActsForNobodyElse(t *testing.T) {
	run(t, setup{}, func(t *testing.T, r *replica) {
		b := r.signedIn()
		r.signedIn()
		r.connect(b)
		alices := r.open(b, "/auth/account")
		r.idp.SetUser(providertest.User{Subject: "bob"})
		r.open(b, r.begin(b, ""))
		r.connect(b)
		for _, action := range []string{"/auth/account", "/auth/disconnect/service", "/auth/logout"} {
			wantEqual(t, action, r.post(b, action, formIn(t, alices, action)).Code, http.StatusConflict)
		}
		wantEqual(t, "Bob's connections", r.connections("idp:bob"), 1)
		r.wantStatus(b, "/", http.StatusOK)

		bobs := formIn(t, r.open(b, "/auth/account"), "/auth/disconnect/service")
		r.idp.SetUser(providertest.User{Subject: "bob at work"})
		r.connect(b)
		said := r.open(b, r.post(b, "/auth/disconnect/service", bobs).Header().Get("Location")).Body.String()
		wantEqual(t, "another account is kept, and the page says so", r.connections("idp:bob") == 1 && strings.Contains(said, "Nothing was disconnected"), true)
	})
}

func TestTheAccountPageSaysWhatItDidAndKeepsTheWayBack(t *testing.T) {
	run(t, setup{login: login.Config{SiteName: "<Acme>"}}, func(t *testing.T, r *replica) {
		b := r.signedIn()
		for range 52 {
			r.signedIn()
		}
		page := r.open(b, "/auth/account?page=2&rd=/deep")
		connected := r.open(b, r.approve(r.idp, r.open(b, buttonIn(t, page, "Connect")))).Header().Get("Location")
		wantEqual(t, "after connecting", connected, "/auth/account?page=2&rd=%2Fdeep")
		form := formIn(t, page, "/auth/account")
		for range 2 {
			next := r.post(b, "/auth/account", form).Header().Get("Location")
			said := r.open(b, next).Body.String()
			for _, want := range []string{"Signed out Unknown browser.", "Page 2 of 2", `href="/deep"`, "&lt;Acme&gt;"} {
				wantEqual(t, want, strings.Contains(said, want), true)
			}
		}
		wantEqual(t, "sessions", len(must(r.sessions.List(t.Context(), "idp:alice"))(t)), 52)
		wantEqual(t, "a link's words are shown", strings.Contains(r.open(b, "/auth/account?done=Call+us").Body.String(), "Call us"), false)
	})
}

func TestSigningOutEverywhereTwiceAsksForNoSignIn(t *testing.T) {
	run(t, setup{}, func(t *testing.T, r *replica) {
		b := r.signedIn()
		form := formIn(t, r.open(b, "/auth/logout"), "/auth/logout")
		form.Set("everywhere", "1")
		answerLost := b.Copy()
		for _, clicker := range []*browser{b, answerLost, b} {
			wantEqual(t, "status", r.post(clicker, "/auth/logout", form).Code, http.StatusNoContent)
		}
		time.Sleep(2 * time.Second)
		other := r.signedIn()
		wantEqual(t, "status once there is a session to end", r.post(b, "/auth/logout", form).Code, http.StatusUnauthorized)
		r.wantStatus(other, "/", http.StatusOK)
	})
}

func TestALongWaitOrAReloadKeepsTheReturnAddress(t *testing.T) {
	for name, mishap := range map[string]func(r *replica, b *browser, callback string) (departure response){
		"an hour at the provider": func(r *replica, b *browser, callback string) response {
			time.Sleep(time.Hour)
			return r.open(b, callback)
		},
		"a reload after a failure": func(r *replica, b *browser, callback string) response {
			r.open(b, failed(r.t, callback, "error=server_error"))
			return r.open(b, failed(r.t, callback, "error=server_error"))
		},
		"a reload after declining": func(r *replica, b *browser, callback string) response {
			r.open(b, failed(r.t, callback, "error=access_denied"))
			return r.open(b, buttonIn(r.t, r.open(b, failed(r.t, callback, "error=access_denied")), "Start again"))
		},
	} {
		for _, start := range []string{"/auth/login?rd=/deep", "/auth/connect/service?rd=/deep"} {
			run(t, setup{}, func(t *testing.T, r *replica) {
				b := r.signedIn()
				wantEqual(t, "lengthening", r.handle(b, func(ctx context.Context) error {
					return r.sessions.SetLifetime(ctx, coatcheck.Lifetime{Max: 48 * time.Hour})
				}), nil)
				departure := mishap(r, b, r.approve(r.idp, r.open(b, start)))
				wantEqual(t, name+" of "+start, r.open(b, r.approve(r.idp, departure)).Header().Get("Location"), "/deep")
			})
		}
	}
}

func TestNoAccessKeepsTheReturnAddress(t *testing.T) {
	allowed := false
	run(t, setup{login: login.Config{Allow: func(login.Account) bool { return allowed }}}, func(t *testing.T, r *replica) {
		b := newBrowser()
		callback := r.begin(b, "/deep")
		signedOut := r.open(b, buttonIn(t, r.open(b, callback), "Sign out"))
		wantEqual(t, "after signing out", strings.HasSuffix(buttonIn(t, signedOut, "Sign in"), "rd=%2Fdeep"), true)
		allowed = true
		wantEqual(t, "after a reload", r.open(b, r.approve(r.idp, r.open(b, callback))).Header().Get("Location"), "/deep")

		refused := r.send(newBrowser(), http.MethodPost, "/save", "Accept", "text/html", "Referer", "https://app.example.com/edit?id=1")
		wantEqual(t, "after a form", strings.HasSuffix(buttonIn(t, refused, "Sign in"), "rd=%2Fedit%3Fid%3D1"), true)
	})
}

func TestWithTwoProvidersAFailureOffersTheOther(t *testing.T) {
	run(t, setup{second: true}, func(t *testing.T, r *replica) {
		b := newBrowser()
		r.other.Intercept(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { w.WriteHeader(http.StatusBadGateway) })
		for _, page := range []response{r.open(b, failed(t, r.begin(b, "/deep"), "error=access_denied")), r.open(b, "/auth/login?provider=other&rd=/deep")} {
			choice := r.open(b, buttonIn(t, page, "Sign in another way"))
			wantEqual(t, "the choice keeps the address", strings.Contains(buttonIn(t, choice, "Continue with other"), "rd=%2Fdeep"), true)
		}
	})
}

func TestEveryDeadEndHasAWayBack(t *testing.T) {
	run(t, setup{}, func(t *testing.T, r *replica) {
		b := r.signedIn()
		declined := r.open(b, failed(t, r.approve(r.idp, r.open(b, "/auth/connect/service?rd=/deep")), "error=access_denied"))
		wantEqual(t, "from a failed connection", buttonIn(t, declined, "Go back"), "/deep")
		wantEqual(t, "from the question", buttonIn(t, r.open(b, "/auth/logout"), "Stay signed in"), "/")
		for _, target := range []string{"/auth/login?provider=none", "/auth/login?max_age=x", "/auth/connect/none", "/auth/connect/service?scope=x"} {
			wantEqual(t, "from "+target, buttonIn(t, r.open(b, target), "Go back"), "/")
		}
	})
}

func TestAScriptIsToldWhereToGoAfterALogout(t *testing.T) {
	run(t, setup{}, func(t *testing.T, r *replica) {
		b := r.signedIn()
		got := r.send(b, http.MethodPost, "/auth/logout?rd=/bye", "Sec-Fetch-Dest", "empty")
		wantEqual(t, "the answer", got.Body.String(), `{"location":"https://app.example.com/bye"}`+"\n")
		r.wantStatus(b, "/", http.StatusUnauthorized)
	})
}

func TestABrowserHandsOverItsFragment(t *testing.T) {
	run(t, setup{}, func(t *testing.T, r *replica) {
		b := newBrowser()
		asked := r.send(b, http.MethodGet, "/auth/login?rd=/docs", "Sec-Fetch-Mode", "navigate", "Sec-Fetch-Dest", "document", "Upgrade-Insecure-Requests", "1")
		again := regexp.MustCompile(`data-with-fragment="([^"]+)"`).FindStringSubmatch(asked.Body.String())
		if again == nil {
			t.Fatalf("got status %d, and no request for the fragment", asked.Code)
		}
		for fragment, want := range map[string]string{"%23intro": "/docs#intro", "": "/docs", ".evil.example": "/docs"} {
			departure := r.open(b, html.UnescapeString(again[1])+fragment)
			wantEqual(t, "the return address", r.open(b, r.approve(r.idp, departure)).Header().Get("Location"), want)
		}
	})
}
