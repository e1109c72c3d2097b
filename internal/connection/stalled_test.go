package connection

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
	"github.com/coatcheck/coatcheck/store"
)

func TestAStalledHandlerHoldsUpNoRotatedToken(t *testing.T) {
	inWorld(t, func(w *world) {
		w.connect("ada")
		time.Sleep(time.Hour - time.Second)
		var writes, toldTooSoon atomic.Int64
		w.store.Set(func(_ context.Context, op faultstore.Op, _ store.Key, call func() error) error {
			if op == faultstore.Put {
				writes.Add(1)
			}
			return call()
		})
		resumed := make(chan struct{})
		stall := func(ctx context.Context, e event.Event) {
			if writes.Load() == 1 {
				toldTooSoon.Add(1)
			}
			if writes.Load() > 0 {
				<-resumed
			}
			w.record(ctx, e)
		}
		settings, config := w.idp.Config("acme"), w.config
		settings.Events = stall
		p, err := oauth.New(oauth.Config(settings), oauth.Extras{})
		w.must(err)
		config.Providers, config.Events = []*oauth.Provider{p}, stall
		stalled := w.replica(config)
		go func() { _, _ = stalled.Token(w.Context(), "ada", "acme") }()

		time.Sleep(33 * time.Second)
		if writes.Load() < 2 || toldTooSoon.Load() != 0 {
			w.Errorf("%d writes, and %d events between the lease and the answer", writes.Load(), toldTooSoon.Load())
		}
		close(resumed)
		time.Sleep(time.Second)
		w.working(w.b, "ada")
		w.wantRefreshes(1)
		if w.count(event.RefreshSucceeded) != 1 || w.count(event.ProviderCall) == 0 {
			w.Error("the events never came")
		}
	})
}
