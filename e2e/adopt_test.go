package e2e

import (
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/alexedwards/scs/v2"
	"github.com/redis/go-redis/v9"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// scsStore keeps sessions as scs's own Redis stores do.
type scsStore struct {
	t      *testing.T
	client *redis.Client
}

func (s scsStore) Find(token string) ([]byte, bool, error) {
	data, err := s.client.Get(s.t.Context(), "scs:session:"+token).Bytes()
	return data, err == nil, nil
}

func (s scsStore) Commit(token string, data []byte, expiry time.Time) error {
	return s.client.Set(s.t.Context(), "scs:session:"+token, data, time.Until(expiry)).Err()
}

func (s scsStore) Delete(token string) error {
	return s.client.Del(s.t.Context(), "scs:session:"+token).Err()
}

func TestOldSessionsMoveOverAndEndForGood(t *testing.T) {
	t.Parallel()
	const secret = "the-old-secret"
	old, port := testserver.Redis(t), strconv.Itoa(testserver.FreePort(t))
	express := testserver.Run(t, "127.0.0.1:"+port, nil, "node", filepath.Join(testserver.NodeDir(t), "express-app.mjs"), port, old.URL, secret)
	manager := scs.New()
	manager.Store = scsStore{t, testserver.RedisClient(t, old.Addr)}
	scsApp := httptest.NewServer(manager.LoadAndSave(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		manager.Put(r.Context(), "userID", r.FormValue("user"))
	})))
	defer scsApp.Close()

	d := newDeployment(t, time.Hour)
	d.set("PASS_ACCESS_TOKEN", "false")
	d.configure(`
adopt:
  - {format: connect-session, from: "` + old.URL + `", secrets: ` + secret + `, user_field: passport.user.id, subject_prefix: ""}
  - {format: scs, from: "` + old.URL + `", user_field: userID, subject_prefix: ""}
`)
	d.start(2)

	for name, app := range map[string]string{"ada": express.URL, "bob": scsApp.URL} {
		user := testserver.NewClient(t)
		oldCookie := cookiesSetBy(user.Get(app + "/login?user=" + name).Want(http.StatusOK))
		for _, r := range d.replicas {
			if got := testserver.Decode[http.Header](user.Get(r.URL + "/headers").Want(http.StatusOK)).Get("X-Forwarded-User"); got != "oidc:"+name {
				t.Errorf("the app sees %q, want oidc:%s", got, name)
			}
		}
		newCookie := user.Cookies(d.URL)
		user.Post(d.URL+"/auth/logout", "").Want(http.StatusNoContent)
		for _, r := range d.replicas {
			d.guest.Get(r.URL, oldCookie).Want(http.StatusUnauthorized)
			d.guest.Get(r.URL, newCookie).Want(http.StatusUnauthorized)
		}
	}
}
