package e2e

import (
	"bufio"
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"
	"golang.org/x/oauth2"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// A plainClient takes a client's steps one at a time, for tests that look between them.
type plainClient struct {
	*deployment
	id, redirect, verifier string
}

func (d *deployment) registerClient(name, redirect string) plainClient {
	d.Helper()
	body, err := json.Marshal(map[string]any{"client_name": name, "redirect_uris": []string{redirect}})
	must(d, err)
	reply := d.guest.Do(http.MethodPost, d.URL+"/auth/mcp/register", string(body), "Content-Type: application/json").Want(http.StatusCreated)
	return plainClient{d, testserver.Decode[map[string]any](reply)["client_id"].(string), redirect, oauth2.GenerateVerifier()}
}

func (c plainClient) authorization(resource string) string {
	return c.URL + "/auth/mcp/authorize?" + url.Values{
		"response_type": {"code"}, "client_id": {c.id}, "redirect_uri": {c.redirect}, "resource": {resource},
		"code_challenge": {oauth2.S256ChallengeFromVerifier(c.verifier)}, "code_challenge_method": {"S256"},
	}.Encode()
}

// redeem takes the address that the browser was sent back to, and returns an Authorization header line.
func (c plainClient) redeem(sentTo string) string {
	c.Helper()
	u, err := url.Parse(sentTo)
	must(c, err)
	return "Authorization: Bearer " + testserver.Decode[connection](c.guest.Post(c.URL+"/auth/mcp/token", url.Values{
		"grant_type": {"authorization_code"}, "client_id": {c.id}, "code": {u.Query().Get("code")}, "code_verifier": {c.verifier},
	}.Encode()).Want(http.StatusOK)).AccessToken
}

// approveWithoutBrowser agrees to an authorization at the test provider, and returns the address that leads back to the client.
func (d *deployment) approveWithoutBrowser(authorization, redirect string) string {
	d.Helper()
	user := testserver.NewClient(d)
	user.HTTP.Transport = d.guest.HTTP.Transport
	id := regexp.MustCompile(`name="id" value="([^"]+)"`).FindStringSubmatch(user.Visit(authorization).Want(http.StatusOK).Body)[1]
	reply := user.Post(d.URL+"/auth/mcp/consent", url.Values{"id": {id}, "decision": {"allow"}}.Encode(), "Origin: "+d.URL)
	for range 10 {
		next := reply.Header.Get("Location")
		if strings.HasPrefix(next, redirect) {
			return next
		}
		if accounts := regexp.MustCompile(`name="accounts" value="([^"]+)"`).FindStringSubmatch(reply.Body); accounts != nil {
			reply = user.Post(d.URL+"/auth/mcp/consent", "decision=confirm&id="+id+"&accounts="+accounts[1], "Origin: "+d.URL)
			continue
		}
		if next == "" {
			break
		}
		if strings.HasPrefix(next, "/") {
			next = d.URL + next
		}
		reply = user.Get(next, testserver.PageLoad)
	}
	d.Fatalf("the authorization ended at %s: %d %.300s", reply.URL, reply.Status, reply.Body)
	return ""
}

// withService is a provider for a route's token.
const withService = `providers: {tickets: {issuer: "${IDP}", client_id: "${COATCHECK_CLIENT_ID}", client_secret: "${COATCHECK_CLIENT_SECRET}", scopes: [openid, email]}}` + "\n"

func TestMCPPagesInABrowser(t *testing.T) {
	t.Parallel()
	d := newDeployment(t, time.Hour)
	d.configure(withService + `routes: [{path: /headers, upstream: "${APP}/headers", mcp: true, token: tickets}]`)
	d.start(1)
	b, server := newBrowser(t), d.URL+"/headers"
	b.visit(d.URL + "/auth/account") // so that the consent page can name the accounts, and no other page must
	// By script: once Chromium has offered to open an app, its dialog can take the mouse's clicks.
	allow := chromedp.Evaluate[bool](`document.querySelector("[name=decision][value=allow]").click(), true`)

	for _, client := range []struct{ page, name, shown, redirect string }{
		{"mcp-consent", "Example Editor", "Example Editor", "example-editor://mcp/callback"},
		{
			"mcp-consent-odd", "<b>x</b>\u202e\n" + strings.Repeat("W", 200), "<b>x</b> " + strings.Repeat("W", 50) + "…",
			"example-editor://" + strings.Repeat("long", 40) + "/callback",
		},
	} {
		c := d.registerClient(client.name, client.redirect)
		b.visit(c.authorization(server))
		b.wantText("h1 bdi", client.shown)
		b.inspect(client.page)

		// The provider shows no page, so all from the form to the page that opens the app is one chain of
		// redirects. A form-action in our policy would have Chromium stop it.
		ctx, cancel := context.WithTimeout(b.ctx, 30*time.Second)
		sent, err := chromedp.Run(ctx, chromedp.WaitEvent(network.RequestWillBeSent,
			func(e network.EventRequestWillBeSent) bool { return strings.HasPrefix(e.Request.URL, client.redirect) }, allow))
		cancel()
		must(t, err)
		d.guest.Get(server, c.redeem(sent.Request.URL)).Want(http.StatusOK)
		b.awaitText("h1", "You allowed")
	}

	b.visit(d.registerClient("Another", "example-editor://mcp").authorization(server))
	b.visit(run(b, chromedp.Evaluate[string](`document.querySelector("small a").href`)))
	b.awaitText(".rows", "Example Editor")
	b.awaitText(".rows", "<b>x</b>")
	b.inspect("mcp-account")
}

// wantFirstEvent wants the start of a stream while the stream is still open.
func (d *deployment) wantFirstEvent(address, bearer string) {
	d.Helper()
	ctx, cancel := context.WithTimeout(d.Context(), 20*time.Second)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	must(d, err)
	req.Header.Set("Authorization", strings.TrimPrefix(bearer, "Authorization: "))
	req.Header.Set("Accept", "text/event-stream")
	res, err := d.guest.HTTP.Do(req)
	must(d, err)
	defer res.Body.Close()
	if line, err := bufio.NewReader(res.Body).ReadString('\n'); line != "data: first\n" {
		d.Errorf("the stream began with %q, %v", line, err)
	}
}

func TestMCPBehindProxies(t *testing.T) {
	t.Parallel()
	behindEachProxy(t, time.Hour, func(d *deployment) {
		redis := testserver.Redis(d)
		d.useStore(redis.URL)
		d.configure(withService + `routes: [{path: /mcp/, mcp: true}, {path: /tickets/, mcp: true, token: tickets}]`)
		d.startBehindProxy()
		c := d.registerClient("Example", "http://127.0.0.1/callback")

		var bearer string
		for _, path := range []string{"/mcp/headers", "/tickets/headers"} {
			server, metadata := d.URL+path, d.URL+"/.well-known/oauth-protected-resource"+path
			challenge := `Bearer resource_metadata="` + metadata + `"`
			wantChallenge := func(want string, headers ...string) {
				d.Helper()
				if got := strings.Join(d.guest.Get(server, headers...).Want(http.StatusUnauthorized).Header.Values("WWW-Authenticate"), "|"); got != want {
					d.Errorf("with %q the challenge is %q, want %q", headers, got, want)
				}
			}
			cookie, _ := d.trySignIn(d.URL, "alice")
			wantChallenge(challenge)
			wantChallenge(challenge, testserver.PageLoad, cookie)
			wantChallenge(challenge+`, error="invalid_token"`, "Authorization: Bearer wrong")
			if got := testserver.Decode[struct{ Resource string }](d.guest.Get(metadata).Want(http.StatusOK)).Resource; got != server {
				d.Errorf("the resource is %s", got)
			}

			bearer = c.redeem(d.approveWithoutBrowser(c.authorization(server), c.redirect))
			reply := d.guest.Do(http.MethodPost, server, "{}", bearer, "X-Auth-Request-Client-Id: other").Want(http.StatusOK)
			h := testserver.Decode[http.Header](reply)
			got := func(name string) string { return strings.Join(h.Values(name), "|") }
			if got("X-Auth-Request-User") != "oidc:alice" || got("X-Auth-Request-Client-Id") != c.id {
				d.Errorf("the server got %v", h)
			}
			if strings.Contains(reply.Body, strings.TrimPrefix(bearer, "Authorization: Bearer ")) {
				d.Error("the server got the client's token")
			}
			_, active := d.idp.Active(strings.TrimPrefix(got("Authorization"), "Bearer "))
			if hasService := path != "/mcp/headers"; active != hasService || !hasService && got("Authorization") != "" {
				d.Errorf("the server at %s got the Authorization %.20q", path, got("Authorization"))
			}
			if reply.Header["Authorization"] != nil {
				d.Error("the client got the service's token")
			}
			d.wantFirstEvent(server+"/events", bearer)
			d.guest.Get(d.URL+"/private", bearer).Want(http.StatusUnauthorized)
		}
		if got := testserver.Decode[struct{ Issuer string }](d.guest.Get(d.URL + "/.well-known/oauth-authorization-server")).Issuer; got != d.URL {
			d.Errorf("the issuer is %s", got)
		}
		// A client in a web page must be able to read the challenge.
		refused := d.guest.Post(d.URL+"/mcp/headers", "", "Origin: "+spa).Want(http.StatusUnauthorized).Header
		if refused.Get("Access-Control-Allow-Origin") != "*" || !strings.Contains(refused.Get("Access-Control-Expose-Headers"), "WWW-Authenticate") {
			d.Errorf("a page's 401 has the headers %v", refused)
		}
		// On other routes, too, a caller cannot name a client.
		cookie, _ := d.trySignIn(d.URL, "alice")
		if got := d.guest.Get(d.URL+"/other/headers", cookie, "X-Auth-Request-Client-Id: made-up").Want(http.StatusOK).Body; strings.Contains(got, "made-up") {
			d.Errorf("the app got %s", got)
		}

		redis.Kill()
		d.guest.Get(d.URL+"/tickets/headers", bearer).Want(http.StatusServiceUnavailable)
	})
}
