package grant

import (
	"context"

	"github.com/coatcheck/coatcheck/internal/oauth"
)

// A grant is stuck when its provider keeps refusing it, never clearly, and is otherwise well.
// It keeps its tokens and is still tried, in case it recovers. But whoever needs a new token is sent to consent again.

// blame returns g's Blamed and Stuck after one more failure. It may call the provider.
func (f *flight) blame(ctx context.Context, g *Grant, failure *oauth.Error) (blamed int64, stuck bool) {
	if g.Stuck {
		return g.Blamed, true
	}
	f.provider.NoteFailure(g.User, failure)
	failingFor := f.r.clock.Since(g.FailingSince)
	patience, timesToShow := failure.Patience()
	lasted := g.Failures > 0 && failingFor >= patience
	if !failure.Doubtful || !lasted || !f.provider.IsWell(ctx, failure, failingFor) {
		return 0, false
	}
	return g.Blamed + 1, g.Blamed+1 >= timesToShow
}
