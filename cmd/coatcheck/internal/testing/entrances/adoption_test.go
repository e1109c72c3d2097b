package entrances

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/alexedwards/scs/v2"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

func TestAnAdoptedSessionThatWasRememberedKeepsItsLifetime(t *testing.T) {
	t.Parallel()
	const month = 30 * 24 * time.Hour
	redis := testserver.Redis(t)
	s := newSite(t, settings{adopt: []object{{"format": "scs", "from": redis.URL, "cookie": "old", "user_field": "user", "app": true}}})

	for remembered, want := range map[bool]time.Duration{true: month, false: time.Hour} {
		token := base64.RawURLEncoding.EncodeToString(fmt.Appendf(nil, "%32v", remembered))
		old, err := scs.GobCodec{}.Encode(time.Now().Add(month), map[string]any{"user": "carol", "__rememberMe": remembered})
		must(t, err)
		must(t, testserver.RedisClient(t, redis.Addr).Set(t.Context(), "scs:session:"+token, old, month).Err())

		adopted := testserver.Decode[struct {
			ExpiresAt int64 `json:"expires_at"`
		}](s.admin(http.MethodGet, "/v1/session", "", "Session-Cookies: old="+token).Want(http.StatusOK))
		if got := time.Until(time.Unix(adopted.ExpiresAt, 0)).Round(10 * time.Minute); got != want {
			t.Errorf("remembered %v: it lasts %v, want %v", remembered, got, want)
		}
	}
}

func TestAnAppsOldTokensBecomeItsUsersConnection(t *testing.T) {
	t.Parallel()
	const staffToken = "the staff app's admin token"
	redis := testserver.Redis(t)
	s := newSite(t, settings{
		adminTokens: []object{{"name": "staff", "token": staffToken, "app_sessions": true}},
		adopt: []object{{
			"format": "scs", "from": redis.URL, "cookie": "old", "user_field": "user", "app": true, "only_for": "admin",
			"access_token_field": "access", "refresh_token_field": "refresh",
		}},
	})
	issued := s.idp.Issue("alice")
	token := base64.RawURLEncoding.EncodeToString(make([]byte, 32))
	old, err := scs.GobCodec{}.Encode(time.Now().Add(time.Hour), map[string]any{
		"user": "carol", "cart": "hat", "access": issued.Access.Reveal(), "refresh": issued.Refresh.Reveal(),
	})
	must(t, err)
	must(t, testserver.RedisClient(t, redis.Addr).Set(t.Context(), "scs:session:"+token, old, time.Hour).Err())
	cookie := "Session-Cookies: old=" + token

	s.client.Get(s.server.AdminURL+"/v1/session", cookie, "Authorization: Bearer "+staffToken).Want(http.StatusNotFound)
	adopted := s.admin(http.MethodGet, "/v1/session", "", cookie).Want(http.StatusOK).Body
	if !strings.Contains(adopted, `"cart":"hat"`) || strings.Contains(adopted, issued.Refresh.Reveal()) {
		t.Errorf("the session is %s", adopted)
	}
	s.admin(http.MethodGet, "/v1/users/carol/tokens/idp", "").Want(http.StatusOK)
	if s.idp.Refreshes() != 1 {
		t.Errorf("a token of unknown age was refreshed %d times", s.idp.Refreshes())
	}

	// The old record still has the tokens, and must not bring them back.
	s.admin(http.MethodDelete, "/v1/users/carol/tokens/idp", "").Want(http.StatusNoContent)
	s.admin(http.MethodGet, "/v1/session", "", cookie).Want(http.StatusOK)
	s.admin(http.MethodGet, "/v1/users/carol/tokens/idp", "").Want(http.StatusNotFound)
}
