package convert

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/secret"
)

func TestAUserThatIsAnObjectIsReadAsTheNodeClientDoes(t *testing.T) {
	const notAdopted = "not adopted"
	old := testserver.Redis(t)
	adopt, closeClients, err := AppAdopter(t.Context(), AdoptOptions{
		Source: Source{Format: connectSession, Secrets: []secret.String{oldSecret}, From: old.URL}, Fields: Fields{User: "passport.user"},
	})
	must(t, err)
	defer closeClients()
	mac := hmac.New(sha256.New, []byte(oldSecret))
	mac.Write([]byte("id"))
	r := httptest.NewRequest(http.MethodGet, "/", nil)
	r.Header.Set("Cookie", "connect.sid=s:id."+base64.RawStdEncoding.EncodeToString(mac.Sum(nil)))

	for user, want := range map[string]string{
		`"ada"`: "ada", `42`: "42", `null`: "", `false`: "", `""`: "",
		`{"email": "e", "username": "u", "sub": "s", "_id": "m", "id": "ada"}`: "ada",
		`{"email": "e", "username": "u", "sub": "s", "_id": "m"}`:              "m",
		`{"email": "e", "username": "u", "sub": "s"}`:                          "s",
		`{"email": "e", "username": "u"}`:                                      "u",
		`{"id": "", "_id": null, "sub": false, "email": "e"}`:                  "e",
		`{"id": 0, "email": "e"}`:                                              "0",
		`{"name": "Ada"}`:                                                      notAdopted, `{"id": {"n": 1}, "email": "e"}`: notAdopted, `["ada"]`: notAdopted, `true`: notAdopted,
	} {
		must(t, testserver.RedisClient(t, old.Addr).Set(t.Context(), "sess:id", `{"passport": {"user": `+user+`}}`, time.Hour).Err())
		adopted, err := adopt(r)
		must(t, err)
		got := notAdopted
		if adopted != nil {
			got = adopted.User
		}
		if got != want {
			t.Errorf("%s: got %q, want %q", user, got, want)
		}
	}
}
