package simulation

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"strings"
	"sync"
	"time"

	"golang.org/x/oauth2"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/mcp"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/servicetoken"
	"github.com/coatcheck/coatcheck/internal/admission"
	"github.com/coatcheck/coatcheck/internal/testing/testbrowser"
)

// An MCP client's grant is one more session of the OAuth app, so all that ends
// those ends it, and the same model judges it. Its jar holds its two tokens.

const (
	clientTokenLife = 90 * time.Second
	// reuseWindow is the usual minute, and room for the clocks' skew.
	reuseWindow = time.Minute + skew
	clientsHome = "http://127.0.0.1/callback"
	verifier    = "verifier"
)

// A client is what the model knows of an MCP client.
type client struct {
	id string
	// spent is a refresh token whose successor was used at spentAt. previous is the one before the current.
	spent, previous string
	spentAt         time.Time
	// sent and got are the refresh tokens that it has sent, and has had in answer.
	sent, got map[string]bool
}

func (r *replica) startMCP() {
	public := must(url.Parse(publicURL))
	r.route = routeWithApproval()
	r.resource = mcp.NewResource(*must(url.Parse(publicURL + "/mcp")), r.route, func(*admission.Account) bool { return true })
	r.mcp = mcp.New(mcp.Config{
		Public: public, Prefix: "/auth", Resources: []*mcp.Resource{r.resource}, Sessions: r.sessions[withOAuth].Manager, Gate: r.gate, Flows: r.flows,
		Settings: config.MCP{IdleTimeout: config.Duration(month), TokenLifetime: config.Duration(clientTokenLife), ReuseWindow: config.Duration(reuseWindow)},
		Services: new(servicetoken.Source), Draining: context.Background(),
	})
}

type callKey struct{}

// withRoutes serves the authorization server and the routes for passes, and next behind the route /mcp.
func (r *replica) withRoutes(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		switch {
		case req.URL.Path == passRoute:
			r.gateway.ServeHTTP(w, req)
		case strings.HasPrefix(req.URL.Path, "/v1/"):
			r.api.ServeHTTP(w, req)
		case r.mcp.Serves(req):
			r.mcp.ServeHTTP(w, req)
		case req.URL.Path == "/mcp":
			call := &mcp.Call{Resource: r.resource}
			if r.mcp.Begin(w, req, call) {
				call.Protect(w, req, func() { next.ServeHTTP(w, req.WithContext(context.WithValue(req.Context(), callKey{}, call))) })
			}
		default:
			r.flows.Handler(next).ServeHTTP(w, req)
		}
	})
}

// thiefKey marks a request that comes from another address than the client's.
type thiefKey struct{}

func (r *replica) post(ctx context.Context, s *session, b *testbrowser.Browser, endpoint, body string) *httptest.ResponseRecorder {
	req := b.Request(ctx, http.MethodPost, "/auth/mcp/"+endpoint)
	req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	req.Body = io.NopCloser(strings.NewReader(body))
	if ctx.Value(thiefKey{}) != nil {
		req.RemoteAddr = "203.0.113.66:1"
	}
	return r.serve(s, b, req, http.NotFound)
}

func (r *replica) refresh(ctx context.Context, s *session, token string) *httptest.ResponseRecorder {
	return r.post(ctx, s, testbrowser.New(), "token", "grant_type=refresh_token&client_id="+s.client.id+"&refresh_token="+token)
}

func field(resp *httptest.ResponseRecorder, name string) string {
	var fields map[string]any
	_ = json.Unmarshal(resp.Body.Bytes(), &fields)
	text, _ := fields[name].(string)
	return text
}

func keepTokens(b *testbrowser.Browser, resp *httptest.ResponseRecorder) {
	b.Set("access", field(resp, "access_token"))
	b.Set("refresh", field(resp, "refresh_token"))
}

// mcpClient authorizes, makes calls in parallel, and starts again when its grant has ended.
func (w *world) mcpClient(user string) {
	for ; w.running(); time.Sleep(w.upTo(20 * time.Second)) {
		s := w.authorize(user)
		for alive := s != nil; alive && w.running(); {
			time.Sleep(w.upTo(time.Minute))
			var calls sync.WaitGroup
			for range w.pick(6) {
				r := w.anyReplica()
				calls.Go(func() { w.send(s, r, s.browser, nil) })
			}
			w.delegate(s, &calls)
			if w.chance(2) {
				w.giveUp(s)
			} else {
				w.reuse(s)
			}
			alive = w.send(s, w.anyReplica(), s.browser, nil).status != http.StatusBadRequest
			calls.Wait()
			if alive && w.chance(50) {
				w.runErrand(s)
			}
		}
	}
}

var consentID = regexp.MustCompile(`name="id" value="([^"]+)"`)

// authorize returns nil if it fails.
func (w *world) authorize(user string) (s *session) {
	var was before
	w.with(func() {
		s = w.newSession(accountKey{withOAuth, oauthPrefix + user})
		s.client, s.lasts, was = &client{sent: map[string]bool{}, got: map[string]bool{}}, time.Now().Add(month), s.now()
	})
	browser := testbrowser.New()
	post := func(endpoint, body string) *httptest.ResponseRecorder {
		r := w.anyReplica()
		defer r.requests.Done()
		return r.post(s.context(), s, browser, endpoint, body)
	}
	get := func(target string) *httptest.ResponseRecorder {
		r := w.anyReplica()
		defer r.requests.Done()
		return r.serve(s, browser, browser.Request(s.context(), http.MethodGet, target), http.NotFound)
	}
	s.client.id = field(post("register", `{"client_name": "agent-name", "redirect_uris": ["`+clientsHome+`"]}`), "client_id")
	page := get("/auth/mcp/authorize?response_type=code&code_challenge_method=S256&code_challenge=" + oauth2.S256ChallengeFromVerifier(verifier) +
		"&client_id=" + s.client.id + "&redirect_uri=" + clientsHome)
	approved := post("consent", "decision=allow&id="+consentID.FindStringSubmatch(page.Body.String())[1])
	home := w.followSignIn(s, approved.Header().Get("Location"), func(target string) string { return get(target).Header().Get("Location") })
	granted := post("token", "grant_type=authorization_code&code_verifier="+verifier+"&client_id="+s.client.id+"&code="+must(url.Parse(home)).Query().Get("code"))
	if granted.Code != http.StatusOK {
		return nil
	}
	keepTokens(s.browser, granted)
	w.with(func() {
		s.signedIn, s.holder = true, nil
		s.remember(s.browser)
		w.note("mcp: authorized", s)
		if s.barred(was) {
			w.fail(s, "was authorized, though Allow refuses the user")
		}
	})
	return s
}

// callAsClient makes a call with the tokens in b. Like a real client, it refreshes on a 401 and tries once more.
func (w *world) callAsClient(ctx context.Context, s *session, r *replica, b *testbrowser.Browser, was before) seen {
	got := seen{replica: r}
	call := func() *httptest.ResponseRecorder {
		req := httptest.NewRequestWithContext(ctx, http.MethodPost, "/mcp", nil)
		req.Header.Set("Authorization", "Bearer "+b.Cookies()["access"])
		return r.serve(s, b, req, func(_ http.ResponseWriter, req *http.Request) {
			who := req.Context().Value(callKey{}).(*mcp.Call).Principal
			got.served, got.user = true, who.User()
			token, _ := who.Token(req.Context())
			w.with(func() {
				s.id = who.SessionID()
				if token.Access.Reveal() == s.accessToken {
					s.holder = nil
				}
			})
		})
	}
	resp := call()
	if resp.Code == http.StatusUnauthorized || r.wrongKey {
		sent := b.Cookies()["refresh"]
		w.with(func() { s.client.sent[sent] = true })
		resp = r.refresh(ctx, s, sent)
		w.with(func() { w.noteRefresh(s, b, was, sent, resp) })
		if resp.Code == http.StatusOK {
			resp = call()
		}
	}
	got.status, got.header = resp.Code, resp.Header()
	w.with(func() {
		if r.wrongKey && s.mustBeLive(was) && got.status != http.StatusServiceUnavailable {
			w.broken(6, s, fmt.Sprint("got status ", got.status, " from a replica with a wrong key"))
		}
	})
	return got
}

// noteRefresh needs the lock.
func (w *world) noteRefresh(s *session, b *testbrowser.Browser, was before, sent string, resp *httptest.ResponseRecorder) {
	if s.account.barrings != was.barrings || s.barred(was) {
		w.excuse(s, "limit: refreshed while barred")
	}
	if resp.Code != http.StatusOK {
		return
	}
	c, next := s.client, field(resp, "refresh_token")
	if c.got[next] {
		w.note("mcp: a repeat got the same pair", s)
	}
	c.got[next] = true
	switch {
	case was.ended:
		w.broken(1, s, "got tokens after its end")
	case len(c.got) > len(c.sent) && !s.excused:
		w.broken(3, s, "got two pairs for one refresh token")
	case b.Cookies()["refresh"] == sent:
		w.note("mcp: refreshed", s)
		keepTokens(b, resp)
		if c.spent == "" {
			c.spent, c.spentAt = c.previous, time.Now()
		}
		c.previous = sent
	}
}

// giveUp has the client revoke its own grant.
func (w *world) giveUp(s *session) {
	w.endClient(s, "mcp: revoked by the client", func(r *replica) bool {
		return r.post(s.context(), s, testbrowser.New(), "revoke", "client_id="+s.client.id+"&token="+s.browser.Cookies()["refresh"]).Code == http.StatusOK
	})
}

// reuse has a thief send a refresh token that was spent long ago. It is known for ours only while its key is.
func (w *world) reuse(s *session) {
	var token string
	hasOldKey := func() (ok bool) {
		w.with(func() { ok = strings.Contains(w.keys, oldKey) })
		return ok
	}
	w.with(func() {
		if time.Since(s.client.spentAt) > reuseWindow+skew {
			token = s.client.spent
		}
	})
	if token == "" || !hasOldKey() {
		return
	}
	w.endClient(s, "mcp: ended by reuse", func(r *replica) bool {
		status := r.refresh(context.WithValue(s.context(), thiefKey{}, true), s, token).Code
		if status == http.StatusOK {
			w.with(func() { w.broken(1, s, "gave tokens for a refresh token that was spent long ago") })
		}
		return status == http.StatusBadRequest && hasOldKey()
	})
}

func (w *world) endClient(s *session, how string, end func(*replica) (acknowledged bool)) {
	var done func(bool)
	w.with(func() { done = w.revoking(s.account, func(other *session) bool { return other == s }) })
	r := w.anyReplica()
	defer r.requests.Done()
	acknowledged := end(r)
	w.with(func() {
		if done(acknowledged); acknowledged {
			w.note(how, s)
		}
	})
}
