package privateapi

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/api"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
)

// These tests call open and save as middleware does.

type verdict struct {
	Error, Message string
	AppStatus      int  `json:"app_status"`
	KeepResponse   bool `json:"keep_response"`
}

type outcome struct {
	Index   int
	Session *appSession
	Problem verdict
	Dropped []string
}

// An app holds an admin token.
type app struct {
	*site
	token string
}

func (a app) openAll(body string) []outcome {
	a.Helper()
	var lines []outcome
	for line := range bytes.Lines(a.doAs("Bearer "+a.token, "POST /v1/session/open", body).want(200).Body.Bytes()) {
		var o outcome
		a.must(json.Unmarshal(line, &o))
		lines = append(lines, o)
	}
	return lines
}

func (a app) open(token string) *appSession {
	a.Helper()
	return a.openAll(fmt.Sprintf(`{"visits": [{"tokens": [%q]}]}`, token))[0].Session
}

// try saves for a request that has read was. Fields are members of a JSON object.
func (a app) try(method string, was appSession, fields string) reply {
	a.Helper()
	body := fmt.Sprintf(`{"visit": {"method": %q, "tokens": [%q]}, "id": %q, %s}`, method, was.Token, was.ID, fields)
	return a.doAs("Bearer "+a.token, "POST /v1/session/save", body)
}

func (a app) save(was appSession, fields string) appSession {
	a.Helper()
	now := decode[outcome](a.try("POST", was, fields).want(200)).Session
	if now == nil {
		return appSession{}
	}
	if now.Token == "" {
		now.Token = was.Token
	}
	return *now
}

func (a app) wantSession(token, user, data string) {
	a.Helper()
	if got := a.open(token); got == nil || got.User != user || string(got.Data) != data {
		a.Errorf("got %+v, want %q with %s", got, user, data)
	}
}

func (a app) wantGuest(token string) {
	a.Helper()
	if got := a.open(token); got != nil {
		a.Errorf("got %+v, want a guest", got)
	}
}

func onApp(t *testing.T, test func(app)) {
	t.Helper()
	onSite(t, func(s *site) { test(app{s, rootToken}) })
}

func TestWhatASaveComesTo(t *testing.T) {
	const guest, ada = `"set": {"old": 1}`, `"user": "ada", "set": {"old": 1}`
	for _, c := range []struct {
		name, before, change, user, data string
		keepsToken                       bool
	}{
		{"a change", ada, `"set": {"new": 1}`, "ada", `{"new":1,"old":1}`, true},
		{"renew", ada, `"renew": true`, "ada", `{"old":1}`, false},
		{"a guest signs in", guest, `"user": "ada"`, "ada", `{"old":1}`, false},
		{"after regenerate", guest, `"user": "ada", "fresh": true, "set": {"new": 1}`, "ada", `{"new":1}`, false},
		{"the same user again", ada, `"user": "ada", "fresh": true`, "ada", `{}`, false},
		{"another user", ada, `"user": "bob", "set": {"new": 1}, "expect": {"new": 0}`, "bob", `{"new":1}`, false},
		{"a logout with a message", ada, `"user": "", "set": {"flash": 1}, "expect": {"flash": 0}`, "", `{"flash":1}`, false},
		{"a guest regenerates", guest, `"fresh": true, "set": {"new": 1}`, "", `{"new":1}`, false},
		{"a logout", ada, `"user": ""`, "", "", false},
	} {
		t.Run(c.name, func(t *testing.T) {
			onApp(t, func(a app) {
				was := a.save(appSession{}, c.before)
				now := a.save(was, c.change)
				if c.data == "" {
					a.wantGuest(now.Token)
				} else {
					a.wantSession(now.Token, c.user, c.data)
				}
				if !c.keepsToken {
					a.wantGuest(was.Token)
				} else if now.Token != was.Token {
					t.Error("the token changed")
				}
			})
		})
	}
}

func TestPromise1NoSaveUndoesALogout(t *testing.T) {
	for _, change := range []string{`"set": {"a": 1}`, `"renew": true`, `"user": "ada", "fresh": true`, `"user": "ada"`, `"lifetime": {"seconds": 60}`} {
		onApp(t, func(a app) {
			slow := a.save(appSession{}, `"user": "ada"`)
			a.do("DELETE /v1/users/ada/sessions", "").want(204)
			for _, method := range []string{"POST", "GET"} {
				harmless := method == "GET" && !strings.Contains(change, "user")
				if got := decode[verdict](a.try(method, slow, change).want(404)); got.AppStatus != 409 || got.KeepResponse != harmless {
					t.Errorf("%s %s: got %+v", method, change, got)
				}
			}
			if left := decode[api.Sessions](a.do("GET /v1/users/ada/sessions", "")).Sessions; len(left) != 0 {
				t.Errorf("%s: %v came back", change, left)
			}
		})
	}
}

func TestAGuestsSaveNeverOverwritesASignIn(t *testing.T) {
	onApp(t, func(a app) {
		guest := a.save(appSession{}, `"set": {"a": 1}`)
		a.save(guest, `"user": "ada"`)
		for _, was := range []appSession{guest, {Token: guest.Token}} {
			for _, change := range []string{`"set": {"b": 1}`, `"unset": ["a"]`} {
				a.try("POST", was, change).wantProblem(409, "token_replaced", "Session-Token")
			}
		}
	})
}

func TestPromise2AKeyThatWasReadIsNotOverwritten(t *testing.T) {
	onApp(t, func(a app) {
		was := a.save(appSession{}, `"user": "ada", "set": {"n": 0, "odd": {"b": 12345678901234567890, "a": [1.0, "\u00e9"]}}`)
		var stored atomic.Int32
		var requests sync.WaitGroup
		for i := range 5 {
			requests.Go(func() {
				r := a.try("POST", was, fmt.Sprintf(`"set": {"n": 1, "by": %d}, "expect": {"n": 0}`, i))
				if r.Code == 200 {
					stored.Add(1)
				} else if got := decode[verdict](r); got.AppStatus != 409 || !strings.Contains(got.Message, `"n"`) || !strings.Contains(got.Message, "update") {
					t.Errorf("got %+v", got)
				}
			})
		}
		requests.Wait()
		if stored.Load() != 1 {
			t.Errorf("%d were stored", stored.Load())
		}
		a.try("POST", was, `"unset": ["n"], "expect_absent": ["n"]`).wantProblem(409, "conflict", "expect")
		a.try("POST", was, `"set": {"n": []}, "expect": {"n": 0}`).wantProblem(409, "conflict", "expect")
		a.save(was, `"set": {"n": {}}, "expect_absent": ["n"]`) // it only made room, so it neither fails nor overwrites
		a.try("POST", was, `"set": {"\ud800": 1}`).wantProblem(400, "invalid_request", "set")
		a.save(was, `"unset": ["odd", "by"], "expect": {"odd": {"a": [1, "é"], "b": 12345678901234567000}}`)

		got := decode[outcome](a.try("GET", was, `"set": {"n": 7, "seen": true}, "expect": {"n": 0}, "expect_absent": ["seen"]`).want(200))
		if !slices.Equal(got.Dropped, []string{"n"}) {
			t.Errorf("dropped %q", got.Dropped)
		}
		a.wantSession(was.Token, "ada", `{"n":1,"seen":true}`)
		a.try("POST", was, `"etag": "\"other\""`).wantProblem(412, "changed", "If-Match")
	})
}

func TestASeedGivesAGuestOneSessionWithAKnownID(t *testing.T) {
	onApp(t, func(a app) {
		seed := strings.Repeat("s", 22)
		hash := sha256.Sum256([]byte(seed))
		var first [2]appSession
		var requests sync.WaitGroup
		for i := range first {
			requests.Go(func() { first[i] = a.save(appSession{}, fmt.Sprintf(`"seed": %q, "set": {"k%d": 1}`, seed, i)) })
		}
		requests.Wait()
		if first[0].Token != first[1].Token || first[0].ID != base64.RawURLEncoding.EncodeToString(hash[:16]) {
			t.Errorf("got %+v", first)
		}
		a.wantSession(first[0].Token, "", `{"k0":1,"k1":1}`)

		bySeed := fmt.Sprintf(`{"visits": [{"seed": %q}]}`, seed)
		if found := a.openAll(bySeed)[0].Session; found == nil || found.Token != first[0].Token {
			t.Errorf("a guest whose token was lost got %+v", found)
		}

		// Whoever has planted the seed must not reach the session through it after that.
		planted := fmt.Sprintf(`"seed": %q, "set": {"x": 1}`, seed)
		renewed := a.save(first[0], `"renew": true`)
		a.try("POST", appSession{}, planted).want(404)
		if found := a.openAll(bySeed)[0].Session; found != nil {
			t.Errorf("the seed still finds %+v", found)
		}
		ada := a.save(renewed, `"user": "ada"`)
		a.try("POST", appSession{}, planted).want(404)
		time.Sleep(10 * time.Minute)
		a.wantSession(a.save(appSession{}, planted).Token, "", `{"x":1}`)
		a.wantSession(ada.Token, "ada", `{"k0":1,"k1":1}`)
		a.try("POST", appSession{}, `"seed": "short"`).wantProblem(400, "invalid_request", "seed")
	})
}

func TestWhatSlidesALifetime(t *testing.T) {
	for slides, outlives := range map[string]struct{ reads, writes bool }{"never": {}, "write": {writes: true}, "request": {true, true}} {
		onApp(t, func(a app) {
			signIn := fmt.Sprintf(`"user": "ada", "lifetime": {"seconds": 100, "slides": %q}`, slides)
			reader, writer := a.save(appSession{}, signIn), a.save(appSession{}, signIn)
			if reader.CookieMaxAge != 100 {
				t.Errorf("%s: the cookie lasts %d s", slides, reader.CookieMaxAge)
			}
			time.Sleep(30 * time.Second)
			if read := a.open(reader.Token); (read.Token != "") != outlives.reads || outlives.reads && read.CookieMaxAge != 100 {
				t.Errorf("%s: a read gave %+v", slides, read)
			}
			if again := a.open(reader.Token); again.Token != "" {
				t.Errorf("%s: the cookie was sent twice in a moment", slides)
			}
			if written := decode[outcome](a.try("POST", writer, `"set": {"a": 1}`)).Session; (written.Token != "") != outlives.writes {
				t.Errorf("%s: a write gave %+v", slides, written)
			}
			time.Sleep(90 * time.Second)
			if (a.open(reader.Token) != nil) != outlives.reads || (a.open(writer.Token) != nil) != outlives.writes {
				t.Errorf("%s: the wrong sessions are left", slides)
			}
			time.Sleep(101 * time.Second)
			a.wantGuest(reader.Token)
			a.wantGuest(writer.Token)
		})
	}
}

func TestALifetimeCanChangeLater(t *testing.T) {
	onApp(t, func(a app) {
		first := a.save(appSession{}, `"user": "ada"`)
		time.Sleep(time.Hour)
		remembered := a.save(first, `"lifetime": {"seconds": 2592000}`)
		time.Sleep(20 * 24 * time.Hour)
		forgotten := a.save(remembered, `"lifetime": {"seconds": 0}`)
		if first.CookieMaxAge != 0 || remembered.CookieMaxAge != 2592000 || forgotten.CookieMaxAge != 0 || forgotten.Token != first.Token {
			t.Errorf("got %+v, %+v and %+v", first, remembered, forgotten)
		}
		a.wantSession(first.Token, "ada", `{}`)
		time.Sleep(3 * time.Hour)
		a.wantGuest(first.Token)
		a.try("POST", appSession{}, `"lifetime": {"seconds": -1}`).wantProblem(400, "invalid_request", "lifetime.seconds")
		a.try("POST", appSession{}, `"lifetime": {"slides": "often"}`).wantProblem(400, "invalid_request", "lifetime.slides")
	})
}

func TestANewGuestHasTimeToFillInAForm(t *testing.T) {
	onApp(t, func(a app) {
		const remembered = `"set": {"csrf": 1}, "lifetime": {"seconds": 86400}`
		returns, leaves := a.save(appSession{}, `"set": {"csrf": 1}`), a.save(appSession{}, remembered)
		time.Sleep(119 * time.Minute)
		a.wantSession(returns.Token, "", `{"csrf":1}`)
		time.Sleep(2 * time.Minute)
		a.wantGuest(leaves.Token)
	})
}

func TestOpenAnswersEachVisitByItself(t *testing.T) {
	onApp(t, func(a app) {
		token := a.save(appSession{}, `"user": "ada"`).Token
		const here = `"host": "app.example", "origin": "https://app.example"`
		const sibling = `"host": "app.example", "origin": "https://blog.example"`
		cases := []struct {
			visit   string
			refused bool
		}{
			{`"method": "POST", "address": "junk"`, false},
			{`"method": "POST", ` + here, false},
			{`"method": "GET", "fetch_site": "same-site", ` + sibling, false},
			{`"method": "POST", "fetch_site": "cross-site", "origin": "https://trusted.example"`, false},
			{`"method": "POST", "fetch_site": "same-site", ` + sibling, true},
			{`"method": "DELETE", ` + sibling, true},
			{`"method": "POST", "host": "app.example", "origin": "null"`, true},
			{`"method": "GET", "websocket": true, ` + sibling, true},
			{`"method": "GET", "websocket": true, "https": true, "host": "app.example", "origin": "http://app.example"`, true},
		}
		var visits []string
		for _, c := range cases {
			visits = append(visits, fmt.Sprintf(`{"tokens": [%q], %s}`, token, c.visit))
		}
		lines := a.openAll(`{"trusted_origins": ["https://Trusted.example/"], "visits": [` + strings.Join(visits, ",") + `]}`)
		slices.SortFunc(lines, func(x, y outcome) int { return x.Index - y.Index })
		for i, c := range cases {
			if got := lines[i]; (got.Session == nil) != c.refused || (got.Problem.AppStatus == 403) != c.refused {
				t.Errorf("%s: got %+v", c.visit, got)
			}
		}
		for body, field := range map[string]string{
			`{"visits": [{}], "trusted_origins": ["https://*.example"]}`: "trusted_origins",
			`{"visits": [{}], "trusted_origins": ["app.example"]}`:       "trusted_origins",
			`{"visits": [{}` + strings.Repeat(",{}", 128) + `]}`:         "visits",
		} {
			a.do("POST /v1/session/open", body).wantProblem(400, "invalid_request", field)
		}
	})
}

func TestASessionCountsOnlyForItsApp(t *testing.T) {
	onSite(t, func(s *site) {
		s.Tokens = []config.AdminToken{
			{Name: "shop", Token: "shop-token", AppSessions: true},
			{Name: "checkout", Token: "checkout-token", AppSessions: true, App: "shop"},
			{Name: "staff", Token: "staff-token", AppSessions: true},
			{Name: "root", Token: rootToken, AppSessions: true, Sessions: true},
		}
		s.replicas = [2]http.Handler{s.Handler(), s.Handler()}
		shop, checkout, staff := app{s, "shop-token"}, app{s, "checkout-token"}, app{s, "staff-token"}
		guest := shop.save(appSession{}, `"set": {"cart": 1}`)
		customer, clerk := shop.save(guest, `"user": "1"`), staff.save(appSession{}, `"user": "1"`)
		checkout.wantSession(customer.Token, "1", `{"cart":1}`)

		byID := "/v1/users/1/sessions/" + customer.ID
		for _, other := range []app{staff, {s, rootToken}} {
			other.wantGuest(customer.Token)
			other.try("POST", customer, `"set": {"a": 1}`).want(404)
			other.doAs("Bearer "+other.token, "GET /v1/session", "", "Session-Token: "+customer.Token).want(404)
			other.doAs("Bearer "+other.token, "DELETE /v1/session", "", "Session-Token: "+customer.Token).want(204)
			other.doAs("Bearer "+other.token, "PATCH "+byID, `{"set": {"a": 1}}`).want(404)
			for _, token := range []string{customer.Token, guest.Token} {
				own := other.save(appSession{Token: token}, `"user": "1"`)
				other.wantSession(own.Token, "1", `{}`)
				other.save(own, `"user": ""`)
			}
		}
		if body := s.do("GET "+byID, "").want(200).Body.String(); strings.Contains(body, "cart") {
			t.Errorf("another app got %s", body)
		}
		s.doAs("Bearer staff-token", "GET "+byID, "").want(404)
		s.doAs("Bearer staff-token", "DELETE "+byID, "").want(404)
		s.doAs("Bearer staff-token", "DELETE /v1/users/1", "").want(403)
		listed := decode[api.Sessions](s.doAs("Bearer staff-token", "GET /v1/users/1/sessions", "").want(200)).Sessions
		if len(listed) != 1 || listed[0].ID != clerk.ID {
			t.Errorf("staff lists %+v", listed)
		}
		s.doAs("Bearer staff-token", "DELETE /v1/users/1/sessions", "").want(204)
		staff.wantGuest(clerk.Token)
		shop.wantSession(customer.Token, "1", `{"cart":1}`)
		s.doAs("Bearer checkout-token", "DELETE "+byID, "").want(204)
		shop.wantGuest(customer.Token)
	})
}
