package mcp

import (
	"net/http"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
)

func TestARefreshInAnOutage(t *testing.T) {
	for name, c := range map[string]struct {
		agent   string
		lasts   time.Duration
		waiting int32
		want    string
	}{
		"waits if it is the Python SDK's":  {"", 20 * time.Second, 0, ""},
		"waits if it is httpx's":           {"python-httpx/0.28.1", 20 * time.Second, 0, ""},
		"does not wait for ever":           {"", 30 * time.Second, 0, outage},
		"does not wait among too many":     {"", time.Second, maxWaiting, outage},
		"does not wait for another client": {"node", time.Second, 0, outage},
	} {
		run(t, name, func(t *testing.T, r *rig) {
			first := r.wantRedeem("")
			r.dress = func(req *http.Request) { req.Header.Set("User-Agent", c.agent) }
			r.waitingRefreshes.Store(c.waiting)
			r.store.Set(faultstore.Down)
			defer time.AfterFunc(c.lasts, func() { r.store.Set(nil) }).Stop()
			if given := r.wantRefresh(c.want, first); c.want == "" {
				r.wantCall(http.StatusNoContent, given.Access)
			}
			if got := r.waitingRefreshes.Load(); got != c.waiting {
				t.Errorf("%d refreshes still wait", got)
			}
		})
	}
}
