package e2e

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// A limit on the size of the process's files stands in for a full disk, since
// it needs no privilege. Writes are cut short and then refused in the same way.
func TestFullDiskIsA503AndDamagesNothing(t *testing.T) {
	t.Parallel()
	d := newDeployment(t, time.Hour)
	storeURL := stores["SQLite"](d)
	d.useStore(storeURL)
	r, l := d.start(1), newLedger(d)
	cookie := d.signIn("ada")
	var original unix.Rlimit
	must(t, unix.Prlimit(r.PID(), unix.RLIMIT_FSIZE, nil, &original))
	must(t, unix.Prlimit(r.PID(), unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: 1<<20 + 1000, Max: original.Max}, nil))

	for turn := 0; l.write(r, turn); turn++ {
		if turn > 10_000 {
			t.Fatal("the disk does not fill")
		}
	}
	// A smaller write might still fit, so take the rest.
	must(t, unix.Prlimit(r.PID(), unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: 64 << 10, Max: original.Max}, nil))
	grant := connection{AccessToken: strings.Repeat("x", 10_000)}
	d.guest.Do(http.MethodPut, r.tokenURL("ada"), grant.String(), asAdmin).Want(http.StatusServiceUnavailable)
	_, callback := d.trySignIn(r.URL, "bob")
	callback.Want(http.StatusServiceUnavailable)
	if logout := d.guest.Post(r.URL+"/auth/logout", "", cookie).Want(http.StatusServiceUnavailable); logout.Header.Get("Set-Cookie") != "" {
		t.Error("a logout that failed cleared the cookie")
	}
	d.guest.Get(r.URL, cookie).Want(http.StatusOK)
	l.audit(r)

	must(t, unix.Prlimit(r.PID(), unix.RLIMIT_FSIZE, &original, nil))
	for turn := range 6 {
		if !l.write(r, turn) {
			t.Error("a write failed once there was room again")
		}
	}
	r.Kill()
	r.Start()
	l.audit(r)
	r.Stop()
	d.wantSoundFile(storeURL)
}
