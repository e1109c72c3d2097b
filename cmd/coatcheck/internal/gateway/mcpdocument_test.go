package gateway_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"
)

// A publisher is the host of clients' documents. A number is served as a status, and a string as it is.
type publisher struct {
	*httptest.Server
	documents sync.Map
	requests  atomic.Int32
	settings  string
}

// newPublisher returns a site whose settings name the documents at these paths, and only so can reach them.
func newPublisher(t *testing.T, paths ...string) (*site, *publisher) {
	p := &publisher{}
	p.Server = httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p.requests.Add(1)
		document, _ := p.documents.Load(r.URL.Path)
		switch d := document.(type) {
		case int:
			http.Redirect(w, r, "/good", d)
		case string:
			fmt.Fprint(w, d)
		default:
			_ = json.NewEncoder(w).Encode(d)
		}
	}))
	t.Cleanup(p.Close)
	ca := filepath.Join(t.TempDir(), "ca.pem")
	must(t, os.WriteFile(ca, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: p.Certificate().Raw}), 0o600))
	p.settings = oneServer + "provider_ca: " + ca + "\nmcp: {clients: [127.0.0.1, '" + p.URL + strings.Join(paths, "', '"+p.URL) + "']}"
	return newSite(t, p.settings), p
}

func (p *publisher) publish(path string, more map[string]any) {
	document := map[string]any{"client_id": p.URL + path, "client_name": "Agent", "redirect_uris": []string{"http://127.0.0.1/callback"}}
	maps.Copy(document, more)
	p.documents.Store(path, document)
}

func TestAClientCanBeItsDocument(t *testing.T) {
	s, p := newPublisher(t, "/good", "/other-id", "/other-redirect", "/secret", "/html", "/large", "/moved", "/down")
	p.publish("/good", nil)
	c := s.clientWithID(p.URL+"/good", "")
	tokens := c.authorize()
	wantHeaders(t, seen(t, s.call("/mcp", tokensIn(c.refresh(tokens.Refresh)).Access)).Header, "X-Forwarded-Client-Id: "+c.ID)
	c.authorize()

	p.publish("/unnamed", nil)
	wantPage(t, s.clientWithID(p.URL+"/unnamed", "").ask(), http.StatusBadRequest, "not at a public address")
	if n := p.requests.Load(); n != 1 {
		t.Errorf("the host got %d requests", n)
	}

	p.publish("/other-id", map[string]any{"client_id": p.URL + "/good"})
	p.publish("/other-redirect", map[string]any{"redirect_uris": []string{"https://agent.example/"}})
	p.publish("/secret", map[string]any{"token_endpoint_auth_method": "client_secret_post"})
	p.publish("/large", map[string]any{"pad": strings.Repeat("x", 65<<10)})
	p.documents.Store("/html", "<html>")
	p.documents.Store("/moved", http.StatusFound)
	for path, cause := range map[string]string{
		"/other-id": "is not that document", "/other-redirect": "not one that it has registered", "/secret": "none or private_key_jwt",
		"/html": "not a JSON object", "/large": "over 64 KiB", "/moved": "status 302",
	} {
		wantPage(t, s.clientWithID(p.URL+path, "").ask(), http.StatusBadRequest, cause)
	}
	p.documents.Store("/down", http.StatusBadGateway)
	wantPage(t, s.clientWithID(p.URL+"/down", "").ask(), http.StatusServiceUnavailable, "Try again")
}

func TestAClientCanSignItsRequests(t *testing.T) {
	s, p := newPublisher(t, "/must", "/prefers", "/keys-down")
	newKey := func() *ecdsa.PrivateKey {
		key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
		must(t, err)
		return key
	}
	key := newKey()
	keys := jose.JSONWebKeySet{Keys: []jose.JSONWebKey{{Key: key.Public()}}}
	p.documents.Store("/keys", keys)
	p.documents.Store("/down", http.StatusServiceUnavailable)
	p.publish("/must", map[string]any{"token_endpoint_auth_method": "private_key_jwt", "jwks_uri": p.URL + "/keys"})
	p.publish("/keys-down", map[string]any{"token_endpoint_auth_method": "private_key_jwt", "jwks_uri": p.URL + "/down"})
	p.publish("/prefers", map[string]any{
		"token_endpoint_auth_method": "private_key_jwt", "token_endpoint_auth_methods_supported": []string{"none", "private_key_jwt"}, "jwks": keys,
	})
	signed := func(key *ecdsa.PrivateKey, id, audience string, life time.Duration) []string {
		signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: key}, nil)
		must(t, err)
		text, err := jwt.Signed(signer).Claims(jwt.Claims{Issuer: id, Subject: id, Audience: jwt.Audience{audience}, Expiry: jwt.NewNumericDate(time.Now().Add(life))}).Serialize()
		must(t, err)
		return []string{"client_assertion_type", "urn:ietf:params:oauth:client-assertion-type:jwt-bearer", "client_assertion", text}
	}

	c := s.clientWithID(p.URL+"/must", "")
	code := c.code()
	for _, bad := range [][]string{
		nil, {"client_assertion", "junk"}, signed(newKey(), c.ID, s.URL, time.Minute), signed(key, p.URL+"/prefers", s.URL, time.Minute),
		signed(key, c.ID, "https://elsewhere.example", time.Minute), signed(key, c.ID, s.URL, -time.Hour), signed(key, c.ID, s.URL, 24*time.Hour),
	} {
		wantOAuthError(t, c.redeem(code, bad...), http.StatusUnauthorized, "invalid_client")
	}
	tokens := tokensIn(c.redeem(code, signed(key, c.ID, s.URL+"/auth/mcp/token", time.Minute)...))
	tokensIn(c.refresh(tokens.Refresh, append(signed(key, c.ID, s.URL, time.Minute), "client_id", "")...))

	c = s.clientWithID(p.URL+"/prefers", "")
	tokensIn(c.refresh(c.authorize().Refresh, signed(key, c.ID, s.URL, time.Minute)...))
	c = s.clientWithID(p.URL+"/keys-down", "")
	wantOAuthError(t, c.redeem(c.code(), signed(key, c.ID, s.URL, time.Minute)...), http.StatusServiceUnavailable, "temporarily_unavailable")
}

func TestThePageNamesAHostThatTurnsUsAway(t *testing.T) {
	s, p := newPublisher(t, "/blocked")
	p.documents.Store("/blocked", http.StatusForbidden)
	for _, text := range []string{"at 127.0.0.1, which answered with status 403", "HTTPS_PROXY", "mcp.documents"} {
		wantPage(t, s.clientWithID(p.URL+"/blocked", "").ask(), http.StatusServiceUnavailable, text)
	}
	if n := p.requests.Load(); n != 1 {
		t.Errorf("the host got %d requests", n)
	}
}

func TestTheCopyOfADocumentOutlastsAReload(t *testing.T) {
	s, p := newPublisher(t, "/good")
	p.publish("/good", nil)
	c := s.clientWithID(p.URL+"/good", "")
	c.authorize()
	p.documents.Store("/good", http.StatusBadGateway)
	must(t, s.reload(p.settings+"\nallow: ['*']"))
	c.authorize()

	// A copy does not stand in for the setting that let us fetch it.
	must(t, s.reload(strings.Replace(p.settings, "/good", "/other", 1)+"\nallow: ['*']"))
	wantPage(t, c.ask(), http.StatusBadRequest, "not at a public address")
}

func TestAPinnedDocumentIsNotFetched(t *testing.T) {
	s, p := newPublisher(t, "/unused")
	document := func(path string) string {
		return `{"client_id": "` + p.URL + path + `", "logo_uri": "x", "redirect_uris": ["http://localhost/a", "http://localhost/callback"]}`
	}
	file := filepath.Join(t.TempDir(), "client.json")
	must(t, os.WriteFile(file, []byte(document("/file")), 0o600))
	pinned := oneServer + "allow: ['*']\nmcp:\n  documents: ['" + file + "', '" + document("/inline") + "']\n"
	must(t, s.reload(pinned))
	for _, path := range []string{"/file", "/inline"} {
		s.call("/mcp", s.clientWithID(p.URL+path, "").authorize().Access).Want(http.StatusOK)
	}
	if n := p.requests.Load(); n != 0 {
		t.Errorf("the host got %d requests", n)
	}
	must(t, s.reload(pinned+"  clients: [registered]"))
	wantPage(t, s.clientWithID(p.URL+"/file", "").ask(), http.StatusBadRequest, "not among the clients")
}
