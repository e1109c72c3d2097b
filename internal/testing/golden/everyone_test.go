package golden

import (
	"encoding/json"
	"net/http"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/internal/middleware"
	"github.com/coatcheck/coatcheck/internal/testing/testbrowser"
	"github.com/coatcheck/coatcheck/store"
	"github.com/coatcheck/coatcheck/store/memstore"
)

// In this sample the apps "sealed" and "backed" signed everyone out, in the
// first second and the next, and then lost their sessions' records. After that
// "session" revoked a user of whom it had no trace.
type everyoneSample struct {
	Records []store.Record
	Cookies map[string]map[string]string
}

func TestGenerationsAndRevocationsOfUnknownUsersCount(t *testing.T) {
	var made everyoneSample
	if err := json.Unmarshal(must(os.ReadFile("testdata/everyone.json")), &made); err != nil {
		t.Fatal(err)
	}
	synctest.Test(t, func(t *testing.T) {
		start, s := time.Now(), memstore.New()
		time.Sleep(2 * time.Second)
		for _, r := range made.Records {
			if err := s.Put(t.Context(), r, store.NoVersion); err != nil {
				t.Fatal(err)
			}
		}
		a := newApps(t, s)
		for _, app := range []string{"sealed", "backed"} {
			for when, want := range map[string]string{"before": "", "after": "ann"} {
				b, name := testbrowser.New(), app+", "+when
				if len(made.Cookies[name]) == 0 {
					t.Fatal("no sample is named " + name)
				}
				for cookie, value := range made.Cookies[name] {
					b.Set(cookie, value)
				}
				a.in(app, b, func(r *http.Request, s *coatcheck.Sessions[note]) error {
					a.want(name, s.User(r.Context()), want)
					return nil
				})
			}
		}
		revokedAt := func(app, user string) string {
			return must((*middleware.Manager)(a.sessions[app].Manager).Engine().RevokedAt(t.Context(), user)).Sub(start).String()
		}
		a.want("when everyone was signed out", revokedAt("backed", "anyone"), "1s")
		a.want("when the unknown user was revoked", revokedAt("session", "idp:nobody"), "2s")
	})
}
