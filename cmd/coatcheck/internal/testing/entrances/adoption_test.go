package entrances

import (
	"encoding/base64"
	"fmt"
	"net/http"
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
