package entrances

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

func TestTokensFromAnAppAreNoSignInAtTheGateway(t *testing.T) {
	t.Parallel()
	s := newSite(t, settings{siteRule: "*"})
	body := fmt.Sprintf(`{"user": %q, "grant": {"provider": "idp", "access_token": %q, "account_id": "alice"}}`, aliceID, s.idp.Issue("alice").Access.Reveal())
	token := testserver.Decode[struct{ Session struct{ Token string } }](s.admin(http.MethodPost, "/v1/session/save", body).Want(http.StatusOK)).Session.Token
	for _, path := range []string{"/app/user", "/auth/user", "/auth/check"} {
		s.client.Get(s.url+path, "Cookie: coatcheck-session="+token).Want(http.StatusUnauthorized)
	}
	s.admin(http.MethodGet, "/v1/session", "", "Session-Token: "+token).Want(http.StatusOK)
}
