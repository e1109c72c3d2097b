package e2e

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/coatcheck/coatcheck/internal/oauth/oauthjson"
	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/provider/providertest"
	"github.com/coatcheck/coatcheck/secret"
)

// A move is an entry in testdata/oauth2-proxy.yaml, which says what its fields mean.
type move struct {
	File       string
	Flags, Env []string
	// Adds is a line that a note tells the operator to add to the result.
	Adds string
	// Admits lists, for each request, the clients that get through.
	Admits map[string]string
}

// Each configuration runs on oauth2-proxy and, converted, on coatcheck. Every
// client sends every request to both. The file also says who gets through, so
// that the two cannot agree by both refusing everyone.
func TestConvertedSettingsDecideAsOAuth2ProxyDoes(t *testing.T) {
	t.Parallel()
	program := testserver.Require(t, "oauth2-proxy")
	text, err := os.ReadFile("testdata/oauth2-proxy.yaml")
	must(t, err)
	var moves map[string]move
	must(t, yaml.Unmarshal(text, &moves))
	for name, m := range moves {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			if strings.Contains(m.File, "keycloak-oidc") {
				w.imitateKeycloak(movingRoles)
			}
			theirs, ours := w.runOAuth2Proxy(program, m), w.runConverted(m)
			theirClients, ourClients := w.clientsOf(theirs), w.clientsOf(ours)
			for request, want := range m.Admits {
				var admitted []string
				for _, client := range slices.Sorted(maps.Keys(theirClients)) {
					before, after := w.send(theirs, request, theirClients[client]), w.send(ours, request, ourClients[client])
					if before != after {
						t.Errorf("%s from %s:\noauth2-proxy: %s\ncoatcheck:    %s", request, client, before, after)
					}
					if before != refused {
						admitted = append(admitted, client)
					}
				}
				wanted := slices.Sorted(strings.FieldsSeq(want))
				if want == "all" {
					wanted = slices.Sorted(maps.Keys(theirClients))
				}
				if !slices.Equal(admitted, wanted) {
					t.Errorf("%s admits %v, want %v", request, admitted, wanted)
				}
			}
		})
	}
}

// With the defaults, a session that is idle for twice its token's life has ended.
func TestAConvertedSessionLastsAsCookieExpireSays(t *testing.T) {
	t.Parallel()
	program := testserver.Require(t, "oauth2-proxy")
	w := newWorld(t)
	w.idp = providertest.New(providertest.Options{TokenLifetime: 4 * time.Second})
	t.Cleanup(w.idp.Close)
	for expire, lasts := range map[string]bool{"1h": true, "8s": false} {
		m := move{Flags: []string{"--provider=oidc", "--oidc-issuer-url=$IDP", "--email-domain=*", "--upstream=$WEB", "--cookie-expire=" + expire}}
		cookies := map[string]string{}
		for _, site := range []string{w.runOAuth2Proxy(program, m), w.runConverted(m)} {
			cookies[site] = w.signIn(site, "ada")
			w.guest.Get(site, cookies[site]).Want(http.StatusOK)
		}
		defer func(then time.Time) {
			time.Sleep(time.Until(then))
			for site, cookie := range cookies {
				if got := w.send(site, "GET /", cookie); (got != refused) != lasts {
					t.Errorf("with cookie_expire %s, %s later says: %s", expire, site, got)
				}
			}
		}(time.Now().Add(9 * time.Second))
	}
}

func TestAConvertedFileOfAddressesIsFollowed(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	var others strings.Builder
	for i := range 40_000 {
		fmt.Fprintf(&others, "someone.with.a.long.name.%d@example.com\n", i)
	}
	path := writeFile(t, "many.txt", others.String()+"ada@example.com\n")
	m := move{Flags: []string{"--provider=oidc", "--oidc-issuer-url=$IDP", "--authenticated-emails-file=" + path, "--upstream=$WEB"}}
	cookies := map[string]string{}
	for _, site := range []string{w.runOAuth2Proxy(testserver.Require(t, "oauth2-proxy"), m), w.runConverted(m)} {
		cookies[site] = w.signIn(site, "ada")
		w.guest.Get(site, cookies[site]).Want(http.StatusOK)
	}
	must(t, os.WriteFile(path, []byte(others.String()+"bob@example.com\n"), 0o600))
	for site, cookie := range cookies {
		w.await(site+" admits bob", func() bool { return w.send(site, "GET /", w.signIn(site, "bob")) != refused })
		if got := w.send(site, "GET /", cookie); got != refused {
			t.Errorf("%s still admits ada: %s", site, got)
		}
	}
}

func TestAConvertedKeycloakRoleIsReadAtEachRefresh(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.idp = providertest.New(providertest.Options{TokenLifetime: 2 * time.Second})
	t.Cleanup(w.idp.Close)
	w.idp.SetUser(movers[0])
	w.imitateKeycloak(movingRoles)
	site := w.runConverted(move{Flags: []string{"--provider=keycloak-oidc", "--oidc-issuer-url=$IDP", "--email-domain=*", "--allowed-role=owner", "--upstream=$WEB"}})
	cookie := w.signIn(site, "ada")
	w.await("two refreshes", func() bool {
		if got := w.send(site, "GET /", cookie); !strings.Contains(got, " groups=admins,role:owner,staff ") {
			t.Fatalf("after %d refreshes: %s", w.idp.Refreshes(), got)
		}
		return w.idp.Refreshes() >= 2
	})
	w.imitateKeycloak(nil)
	w.await("ada is refused without the role", func() bool { return w.send(site, "GET /", cookie) == refused })
}

// What a provider is asked for decides whether it refuses the sign-in, and which claims it gives.
func TestConvertedSettingsAskTheProviderForTheSame(t *testing.T) {
	t.Parallel()
	program := testserver.Require(t, "oauth2-proxy")
	w := newWorld(t)
	for _, flags := range []string{"--allowed-group=a", "--allowed-role=a", "--allowed-group=a --scope=openid", "--resource=https://api.test --prompt=login"} {
		m := move{Flags: strings.Fields("--provider=keycloak-oidc --oidc-issuer-url=$IDP --email-domain=* " + flags)}
		w.imitateKeycloak(nil)
		asks := func(site string) string {
			u, err := url.Parse(w.guest.Get(site + "/oauth2/start").Want(http.StatusFound).Header.Get("Location"))
			must(t, err)
			return fmt.Sprint(u.Query()["scope"], u.Query()["resource"], u.Query()["prompt"])
		}
		if before, after := asks(w.runOAuth2Proxy(program, m)), asks(w.runConverted(m)); before != after {
			t.Errorf("%s: oauth2-proxy asks for %s, and coatcheck for %s", flags, before, after)
		}
	}
}

// A world is the providers and apps that both gateways are set up for.
type world struct {
	*testing.T
	// idp signs users in, and ci only issues tokens.
	idp, ci *providertest.Server
	guest   *testserver.Client
	names   map[string]string
}

var movers = []providertest.User{
	{Subject: "ada", Email: "ada@example.com", EmailVerified: true, Username: "ada-l", Groups: []string{"admins", "staff"}},
	{Subject: "bob", Email: "Bob@Example.com", EmailVerified: true, Username: "bob-k", Groups: []string{"staff"}},
	{Subject: "eu", Email: "eu@eu.example.com", EmailVerified: true, Username: "eu@example.com"},
	{Subject: "outsider", Email: "out@other.test", EmailVerified: true, Username: "out", Groups: []string{"admins"}},
	{Subject: "unverified", Email: "boss@example.com", Username: "boss", Groups: []string{"admins"}},
}

func newWorld(t *testing.T) *world {
	w := &world{T: t, idp: providertest.New(providertest.Options{}), ci: providertest.New(providertest.Options{}), guest: testserver.NewClient(t).WithoutCookies()}
	t.Cleanup(w.idp.Close)
	t.Cleanup(w.ci.Close)
	for _, u := range movers {
		w.idp.SetUser(u)
	}
	w.names = map[string]string{
		"WEB": w.serve(echo("web")), "API": w.serve(echo("api")), "GITHUB": w.serve(w.imitateGitHub), "CI": w.ci.URL,
		"EMAILS": writeFile(t, "emails.txt", "# partners\r\n OUT@other.test\r\n\r\n@example.com\r\nbob@example.com\r\n"),
	}
	return w
}

func (w *world) serve(h http.HandlerFunc) string {
	s := httptest.NewServer(h)
	w.Cleanup(s.Close)
	return s.URL
}

func (w *world) await(what string, done func() bool) {
	for deadline := time.Now().Add(30 * time.Second); !done(); time.Sleep(100 * time.Millisecond) {
		if time.Now().After(deadline) {
			w.Fatalf("waited in vain: %s", what)
		}
	}
}

var extraIssuer = regexp.MustCompile(`^(\w+-)?jwt1:`)

// echo answers with what a move must keep. Who a bearer of another issuer is, is known to differ.
func echo(app string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		user := extraIssuer.ReplaceAllString(r.Header.Get("X-Forwarded-User"), "")
		groups := strings.Split(strings.Join(r.Header.Values("X-Forwarded-Groups"), ","), ",")
		slices.Sort(groups)
		ownHost := r.Host == fmt.Sprint(r.Context().Value(http.LocalAddrContextKey))
		fmt.Fprintf(w, "%s %s %s user=%s groups=%s own-host=%t access-token=%t authorization=%t", app, r.Method, r.RequestURI, user,
			strings.Join(groups, ","), ownHost, r.Header.Get("X-Forwarded-Access-Token") != "", r.Header.Get("Authorization") != "")
	}
}

// imitateGitHub gives each user an organisation by their domain, and their groups as its teams.
func (w *world) imitateGitHub(out http.ResponseWriter, r *http.Request) {
	_, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	subject, _ := w.idp.Active(token)
	i := slices.IndexFunc(movers, func(u providertest.User) bool { return u.Subject == subject })
	if i < 0 {
		out.WriteHeader(http.StatusUnauthorized)
		return
	}
	type object = map[string]any
	u, org, teams := movers[i], object{"login": "acme"}, []object{}
	if subject == "outsider" {
		org = object{"login": "other"}
	}
	for _, group := range u.Groups {
		teams = append(teams, object{"name": group, "slug": group, "organization": org})
	}
	answer := map[string]any{
		"/api/v3/user": object{"id": i + 1, "login": u.Username}, "/api/v3/user/orgs": []object{org}, "/api/v3/user/teams": teams,
		"/api/v3/user/emails": []object{{"email": u.Email, "primary": true, "verified": u.EmailVerified}},
	}[r.URL.Path]
	if cmp.Or(r.URL.Query().Get("page"), "1") != "1" {
		answer = []object{}
	}
	_ = json.NewEncoder(out).Encode(answer)
}

// movingRoles are the claims that Keycloak adds to each user's access token.
var movingRoles = map[string]string{
	"ada": `{"realm_access": {"roles": ["owner"]}}`,
	"bob": `{"resource_access": {"web": {"roles": ["owner"]}}}`,
	"eu":  `{"realm_access": {"roles": ["reader"]}, "resource_access": {"my.app": {"roles": ["editor"]}}}`,
}

// imitateKeycloak gives the provider Keycloak's paths, and access tokens that are JWTs and
// alone list the roles. Only its tokens list groups, and not its userinfo.
func (w *world) imitateKeycloak(roles map[string]string) {
	w.idp.Intercept(func(out http.ResponseWriter, r *http.Request, next http.Handler) {
		r.URL.Path = strings.TrimPrefix(strings.Replace(r.URL.Path, "connect/auth", "connect/authorize", 1), "/protocol/openid-connect")
		if r.URL.Path != "/token" && r.URL.Path != "/userinfo" {
			next.ServeHTTP(out, r)
			return
		}
		if jwt, ok := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer "); ok {
			r.Header.Set("Authorization", "Bearer "+oauthjson.Claims(secret.String(jwt)).Text("jti"))
		}
		recorded, reply := httptest.NewRecorder(), map[string]any{}
		next.ServeHTTP(recorded, r)
		_ = json.Unmarshal(recorded.Body.Bytes(), &reply) // a failure shows as an empty reply
		delete(reply, "groups")
		if opaque, ok := reply["access_token"].(string); ok {
			subject, _ := w.idp.Active(opaque)
			reply["access_token"] = w.idp.LogoutToken(subject, "", func(claims map[string]any) {
				delete(claims, "events")
				claims["jti"] = opaque
				claims["groups"] = oauthjson.Claims(secret.String(fmt.Sprint(reply["id_token"]))).List("groups")
				_ = json.Unmarshal([]byte(roles[subject]), &claims) // some have none
			})
		}
		out.Header().Set("Content-Type", "application/json")
		out.WriteHeader(recorded.Code)
		_ = json.NewEncoder(out).Encode(reply)
	})
}

// setUp returns the arguments and variables of a gateway at addr.
func (w *world) setUp(m move, addr string) (args, env []string) {
	expand := func(text string) string {
		if strings.Contains(text, "$REDIS") && w.names["REDIS"] == "" {
			w.names["REDIS"] = testserver.Redis(w).URL
		}
		text = strings.ReplaceAll(text, "$IDP", w.idp.URL)
		for name, value := range w.names {
			text = strings.ReplaceAll(text, "$"+name, value)
		}
		return text
	}
	client := w.idp.Config("oidc")
	file := fmt.Sprintf(`http_address = %q
		redirect_url = "http://%s/oauth2/callback"
		client_id = %q
		client_secret = %q
		cookie_secret = "0123456789abcdef0123456789abcdef"
		cookie_secure = false
		code_challenge_method = "S256"
		`, addr, addr, client.ClientID, client.ClientSecret.Reveal()) + expand(m.File)
	args = []string{"--config", writeFile(w.T, "oauth2-proxy.cfg", file)}
	for _, flag := range m.Flags {
		args = append(args, expand(flag))
	}
	for _, pair := range m.Env {
		env = append(env, expand(pair))
	}
	return args, env
}

func (w *world) runOAuth2Proxy(program string, m move) (site string) {
	addr := testserver.FreeAddr(w)
	args, env := w.setUp(m, addr)
	return testserver.Run(w, addr, env, program, args...).URL
}

func (w *world) runConverted(m move) (site string) {
	addr := testserver.FreeAddr(w)
	args, env := w.setUp(m, addr)
	var notes strings.Builder
	cmd := exec.CommandContext(w.Context(), binary(w.T), append([]string{"legacy", "config", "oauth2-proxy"}, args[1:]...)...)
	cmd.Env, cmd.Stderr = env, &notes
	converted, err := cmd.Output()
	if err != nil {
		w.Fatalf("%v: %s", err, &notes)
	}
	if setting, _, _ := strings.Cut(m.Adds, " "); !strings.Contains(notes.String(), setting) {
		w.Errorf("no note asks for %s", setting)
	}
	s := testserver.Run(w, addr, []string{
		"COATCHECK_CLIENT_SECRET=" + w.idp.Config("oidc").ClientSecret.Reveal(), "COATCHECK_KEYS=" + keyring.Generate().Reveal(),
	}, binary(w.T), "serve", "--config", writeFile(w.T, "coatcheck.yaml", string(converted)+m.Adds), "--data-dir", filepath.Join(w.TempDir(), "data"))
	w.Cleanup(func() {
		if w.Failed() {
			w.Logf("converted:\n%s%s", converted, &notes)
		}
	})
	return s.URL
}

// signIn returns the cookies that are left after trying, whether or not that worked.
func (w *world) signIn(site, subject string) string {
	start := w.guest.Get(site + "/oauth2/start").Want(http.StatusFound)
	approved := w.guest.Get(start.Header.Get("Location") + "&login_hint=" + subject)
	return cookiesSetBy(w.guest.Get(approved.Header.Get("Location"), cookiesSetBy(start)))
}

// clientsOf returns each client's credential, as a header line.
func (w *world) clientsOf(site string) map[string]string {
	type claims = map[string]any
	bearer := func(issuer *providertest.Server, subject string, more claims) string {
		return "Authorization: Bearer " + issuer.LogoutToken(subject, "", func(c claims) {
			delete(c, "events")
			maps.Copy(c, more)
		})
	}
	const address = "robot@example.com"
	clients := map[string]string{
		"guest": "Cookie: theme=dark",
		// It does not say whether its address is verified.
		"robot":            bearer(w.idp, "robot", claims{"email": address, "groups": []string{"staff"}, "realm_access": claims{"roles": []string{"owner"}}}),
		"robot-unverified": bearer(w.idp, "robot", claims{"email": address, "email_verified": false}),
		"robot-expired":    bearer(w.idp, "robot", claims{"email": address, "exp": time.Now().Add(-time.Hour).Unix()}),
		"robot-for-api":    bearer(w.idp, "robot", claims{"email": address, "aud": "api", "realm_access": claims{"roles": []string{"owner"}}}),
		"robot-forged":     bearer(w.ci, "robot", claims{"email": address, "iss": w.idp.URL}),
		"job":              bearer(w.ci, "job", claims{"aud": "deploy", "groups": []string{"deployers"}}),
		"job-for-other":    bearer(w.ci, "job", claims{"aud": "other"}),
	}
	for _, u := range movers {
		clients[u.Subject] = w.signIn(site, u.Subject)
	}
	return clients
}

// refused stands for each way of saying no. oauth2-proxy has a 403 with a sign-in page, where we have a 401.
const refused = "refused"

// send makes a request like "GET /path | Name: value", and returns what came of it.
func (w *world) send(site, request, credential string) string {
	lines := strings.Split(request, " | ")
	method, target, _ := strings.Cut(lines[0], " ")
	if !strings.Contains(request, "Access-Control-Request-Method") { // a browser's preflight has none
		lines = append(lines, credential)
	}
	r := w.guest.Do(method, site+target, "", lines[1:]...)
	switch {
	case r.Status == http.StatusUnauthorized, r.Status == http.StatusForbidden, strings.Contains(r.Header.Get("Location"), "redirect_uri="):
		return refused
	case strings.Contains(r.Body, " own-host="):
		return r.Body
	}
	return fmt.Sprintf("%d user=%s access-token=%t id-token=%t", r.Status, extraIssuer.ReplaceAllString(r.Header.Get("X-Auth-Request-User"), ""),
		r.Header.Get("X-Auth-Request-Access-Token") != "", r.Header.Get("Authorization") != "")
}
