package grant

import (
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/record"
)

// The bounds are for each provider, so that one which hangs leaves room for the others.
const (
	// mostFlights covers every turn and the line for one, and 256 that watch other replicas' leases.
	mostFlights = 1024
	mostWaiters = 4096

	// turnPatience is how long a flight waits for a turn at the provider.
	turnPatience = 1500 * time.Millisecond
	// silentProvider is how long a provider answers nobody before we count it as failing, not busy.
	silentProvider = time.Second
	// longestShedWait is the most that a refused caller is told to wait, in seconds.
	longestShedWait = 5
)

var errShed = errors.New("too many refreshes are under way")

// A load is what one provider has waiting on it.
type load struct{ flights, waiters int }

// shed refuses a refresh that has not begun, so nothing is lost.
func (r *Refresher) shed(p *oauth.Provider) outcome {
	r.events.Emit(r.stopped, event.Event{Kind: event.Shed, Reason: "provider", Provider: p.Name()})
	// From crypto/rand, because that is the source that the simulation can seed.
	var spread [1]byte
	rand.Read(spread[:])
	o := outcome{err: &record.Outage{
		Cause:      fmt.Errorf("provider %s: %w", p.Name(), errShed),
		RetryAfter: time.Duration(1+spread[0]%longestShedWait) * time.Second,
	}}
	if silence := p.Calls().Silence(); silence >= silentProvider {
		o.unansweredSince = r.clock.Now().Add(-silence)
	}
	return o
}
