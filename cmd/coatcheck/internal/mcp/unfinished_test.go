package mcp

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/store"
)

func TestAnUnfinishedAuthorization(t *testing.T) {
	run(t, "has a fixed end", func(t *testing.T, r *rig) {
		var err error
		p := &pending{id: newPendingID(time.Now())}
		for step := range 2 {
			w, req := httptest.NewRecorder(), httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/", nil)
			r.must(r.savePending(w, req, p))
			req.AddCookie(w.Result().Cookies()[0])
			time.Sleep(pendingLifetime * 2 / 3)
			if p, err = r.findPending(req, p.id); errors.Is(err, session.ErrEnded) != (step == 1) {
				t.Fatalf("after step %d, got %v", step, err)
			}
		}
	})
	run(t, "gets no tokens after a revocation that only stored its time", func(t *testing.T, r *rig) {
		time.Sleep(time.Second)
		_, err := r.engine.Table().Unsealed().Update(t.Context(), store.Key{Group: r.key.Group, Name: "session:epoch"}, func(epoch *record.Record) error {
			epoch.Body, epoch.Expires = []byte{}, time.Now().Add(session.LongestLife+5*time.Minute)
			return nil
		})
		r.must(err)
		r.wantRedeem(invalidGrant)
		r.wantEnded(true)
		r.agree()
		r.wantRedeem("")
	})
}
