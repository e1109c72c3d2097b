package gateway_test

import (
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/provider/providertest"
)

const (
	twoPlainServers = "allow: ['*']\nroutes: [{path: /mcp, upstream: '${APP}/rpc', mcp: true}, {path: /other, upstream: '${APP}/rpc', mcp: true}]\n"
	// beginsSession has the app answer with the id "from=app".
	beginsSession = "/mcp?answer=Mcp-Session-Id"
)

func TestASessionIdIsOnlyForItsUserAndRoute(t *testing.T) {
	s := newSite(t, twoPlainServers)
	ada, adaAgain, adaElsewhere := s.newClient("/mcp").authorize(), s.newClient("/mcp").authorize(), s.newClient("/other").authorize()
	s.idp.SetUser(providertest.User{Subject: "bob"})
	bob := s.newClient("/mcp").authorize()

	id := "Mcp-Session-Id: " + s.call(beginsSession, ada.Access).Want(http.StatusOK).Header.Get("Mcp-Session-Id")
	for _, tokens := range []mcpTokens{ada, adaAgain} {
		answer := s.call(beginsSession, tokens.Access, id)
		wantHeaders(t, seen(t, answer).Header, "Mcp-Session-Id: from=app")
		wantHeaders(t, answer.Header, id)
	}
	for _, method := range []string{http.MethodPost, http.MethodGet, http.MethodDelete} {
		s.guest.Do(method, s.URL+"/mcp", "", "Authorization: Bearer "+bob.Access, id).Want(http.StatusNotFound)
	}
	s.call("/other", adaElsewhere.Access, id).Want(http.StatusNotFound)
	for _, other := range []string{"Mcp-Session-Id: from=app", id + "A", id + ", from=app"} {
		s.call("/mcp", ada.Access, other).Want(http.StatusNotFound)
	}
	for name := range seen(t, s.call("/mcp", bob.Access, "Mcp_Session_Id: from=app", "mcp.session-id: from=app")).Header {
		if strings.HasPrefix(name, "Mcp") {
			t.Errorf("the server got %s", name)
		}
	}
}

func TestASessionIdOutlastsANewKey(t *testing.T) {
	old, next := keyring.Generate().Reveal(), keyring.Generate().Reveal()
	s := newSite(t, twoPlainServers+"keys: "+old)
	tokens := s.newClient("/mcp").authorize()
	id := "Mcp-Session-Id: " + s.call(beginsSession, tokens.Access).Header.Get("Mcp-Session-Id")
	must(t, s.reload(twoPlainServers+"keys: "+next+","+old))
	answer := s.call(beginsSession, tokens.Access, id)
	wantHeaders(t, seen(t, answer).Header, "Mcp-Session-Id: from=app")
	wantHeaders(t, answer.Header, id)
}

func TestACheckLeavesTheSessionIdAlone(t *testing.T) {
	s := newSite(t, "trusted_proxy: [127.0.0.1]\nroutes: [{path: /mcp, mcp: true}]")
	bearer := "Authorization: Bearer " + s.newClient("/mcp").authorize().Access
	s.guest.Get(s.URL+"/auth/check", bearer, "X-Forwarded-Uri: /mcp", "Mcp-Session-Id: the server's own").Want(http.StatusOK)
}

func TestAClientThatIsTakenOutIsRefused(t *testing.T) {
	for name, c := range map[string]struct {
		narrower      string
		refreshStatus int
	}{
		"clients":        {"mcp: {clients: [agent.example]}", http.StatusUnauthorized},
		"redirect_hosts": {"mcp: {redirect_hosts: [agent.example]}", http.StatusBadRequest},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const listed = twoPlainServers + "mcp: {clients: [registered], redirect_hosts: [localhost]}"
			s := newSite(t, listed)
			client := s.newClient("/mcp")
			tokens, code := client.authorize(), client.code()
			address, err := url.Parse(s.URL + "/mcp/events")
			must(t, err)
			stream, err := s.guest.HTTP.Do(&http.Request{URL: address, Header: http.Header{"Authorization": {"Bearer " + tokens.Access}}})
			must(t, err)
			defer stream.Body.Close()
			wantHeaders(t, stream.Header, "Content-Type: text/event-stream")
			closed := make(chan struct{}, 1)
			go func() {
				_, _ = io.Copy(io.Discard, stream.Body)
				closed <- struct{}{}
			}()

			must(t, s.reload(twoPlainServers+c.narrower))
			wantOAuthError(t, s.call("/mcp", tokens.Access), http.StatusUnauthorized, "invalid_token")
			client.refresh(tokens.Refresh).Want(c.refreshStatus)
			client.redeem(code).Want(c.refreshStatus)
			testserver.Await(t, "the stream to close", func() bool { return len(closed) == 1 })

			must(t, s.reload(listed))
			s.call("/mcp", tokensIn(client.refresh(tokens.Refresh)).Access).Want(http.StatusOK)
		})
	}
}
