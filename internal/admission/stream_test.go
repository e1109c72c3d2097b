package admission

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
)

// A closing is why a stream is closed, and how long after it was opened.
type closing struct {
	reason error
	after  time.Duration
}

func TestAStreamIsClosedInTimeAndNoSooner(t *testing.T) {
	idle, expired := closing{session.ErrEnded, time.Hour}, closing{session.ErrEnded, tokenLife}
	// A refresh is due this long before its token expires.
	const margin = 30 * time.Second
	for name, c := range map[string]struct {
		change          func(*rig)
		session, bearer closing
	}{
		"nothing changes":     {func(*rig) {}, idle, expired},
		"a harmless reload":   {func(r *rig) { r.reload("idp") }, idle, expired},
		"stricter rules":      {(*rig).reloadToRefuse, closing{ErrNotAllowed, 0}, closing{ErrNotAllowed, 0}},
		"no provider":         {func(r *rig) { r.reload() }, closing{ErrUnknownProvider, 0}, closing{ErrInvalidToken, 0}},
		"revoked":             {func(r *rig) { r.must(r.engine.Revoke(r.t.Context(), r.ref.Key)) }, closing{session.ErrEnded, 0}, expired},
		"a dead grant":        {func(r *rig) { r.idp.RevokeUser("alice") }, closing{ErrGrantOver, tokenLife - margin}, expired},
		"a changed group":     {func(r *rig) { r.join("alumni") }, closing{ErrNotAllowed, tokenLife - margin}, expired},
		"the store is down":   {func(r *rig) { r.store.Set(faultstore.Down) }, closing{record.ErrUnavailable, tokenLife + grace}, expired},
		"the issuer is down":  {func(r *rig) { r.reload("idp"); r.breakProvider() }, closing{record.ErrUnavailable, tokenLife + grace}, expired},
		"stricter, in outage": {func(r *rig) { r.reloadToRefuse(); r.breakProvider() }, closing{ErrNotAllowed, 0}, closing{ErrNotAllowed, 0}},
	} {
		for entrance, e := range map[string]struct {
			admit func(*rig) (*Principal, error)
			want  closing
		}{"session": {(*rig).bySession, c.session}, "bearer": {(*rig).byBearer, c.bearer}} {
			run(t, entrance+"/"+name, func(t *testing.T, r *rig) {
				ctx, cancel := context.WithTimeout(t.Context(), 2*time.Hour)
				defer cancel()
				p, err := e.admit(r)
				r.must(err)
				opened := time.Now()
				c.change(r)
				for err == nil {
					if err = p.Await(ctx); err == nil {
						err = r.gate.Recheck(ctx, p)
					}
				}
				wantReason(t, err, e.want.reason)
				if late := time.Since(opened) - e.want.after; late < 0 || late > session.WatchInterval {
					t.Errorf("closed after %v, want %v", time.Since(opened), e.want.after)
				}
			})
		}
	}
}

func TestAwaitEndsWithItsContext(t *testing.T) {
	for name, admit := range map[string]func(*rig) (*Principal, error){"session": (*rig).bySession, "bearer": (*rig).byBearer} {
		run(t, name, func(t *testing.T, r *rig) {
			p, err := admit(r)
			r.must(err)
			ctx, cancel := context.WithTimeout(t.Context(), session.WatchInterval/2)
			defer cancel()
			if err := p.Await(ctx); !errors.Is(err, context.DeadlineExceeded) {
				t.Errorf("got %v", err)
			}
		})
	}
}

func TestARefusalIsAnEndingToACallerThatReadsTheSessionItself(t *testing.T) {
	run(t, "session", func(t *testing.T, r *rig) {
		p, err := r.bySession()
		r.must(err)
		r.must(p.Recheck(t.Context(), r.session()))
		r.join("alumni")
		time.Sleep(tokenLife)
		wantReason(t, p.Recheck(t.Context(), r.session()), session.ErrEnded)
	})
}
