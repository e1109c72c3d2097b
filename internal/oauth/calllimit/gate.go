// Package calllimit bounds the refreshes that one process has under way at one
// provider. A provider finishes what it has queued, so a call that we give up
// on still spends its refresh token. Work must therefore wait here, where to
// refuse it costs nothing.
package calllimit

import (
	"context"
	"sync"
	"time"

	"github.com/coatcheck/coatcheck/internal/waitline"
)

const (
	// There are two turns for each answer of the last 4 s. So the provider has
	// at most 8 s of our calls queued, at the rate at which it serves us.
	turnsPerAnswer, answerWindow = 2, 4 * time.Second
	mostTurns                    = 256
	// Until there are answers to go by, a floor applies. It starts at what a
	// provider of 4 calls a second clears within a call's 20 s. Each slow call
	// lowers it, and each quick answer raises it again.
	lowestFloor, firstFloor = 8, 64
	quickAnswer, slowCall   = 4 * time.Second, 8 * time.Second

	longestLine = 512
	// forgetAfter is how long a gate is idle before what it has learnt is too old.
	forgetAfter = time.Minute
)

// A Gate hands out turns, in order of arrival. Its zero value is ready for use.
type Gate struct {
	mu    sync.Mutex
	floor int
	// answers has the times of the latest answers, oldest first.
	answers []time.Time
	taken   int
	// line is empty unless every turn is taken.
	line        waitline.Line[struct{}]
	idleSince   time.Time
	silentSince time.Time
}

// Enter takes a turn. It reports false if the line is full, or ctx ends first.
// Otherwise call [Gate.Leave].
func (g *Gate) Enter(ctx context.Context) bool {
	ticket := g.join()
	return ticket != nil && ticket.Wait(ctx, &g.mu, nil) == nil
}

func (g *Gate) join() *waitline.Ticket[struct{}] {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.taken == 0 && time.Since(g.idleSince) > forgetAfter {
		g.floor, g.silentSince = firstFloor, time.Time{}
	}
	ticket := g.line.Join(struct{}{}, longestLine)
	g.admit()
	return ticket
}

// Leave gives a turn back.
func (g *Gate) Leave() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.taken--
	g.admit()
	if g.taken == 0 {
		g.idleSince = time.Now()
	}
}

// admit fills the free turns. It needs g.mu.
func (g *Gate) admit() {
	g.answers = g.answers[max(0, len(g.answers)-mostTurns/turnsPerAnswer):]
	for len(g.answers) > 0 && time.Since(g.answers[0]) > answerWindow {
		g.answers = g.answers[1:]
	}
	turns := max(g.floor, turnsPerAnswer*len(g.answers))
	for g.line.Len() > 0 && g.taken < turns {
		g.line.First().Decide(nil)
		g.taken++
	}
}

// Calling notes that the holder of a turn calls the provider. Tell the result
// whether the provider decided on the request, one way or the other.
func (g *Gate) Calling() (ended func(answered bool)) {
	began := time.Now()
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.silentSince.IsZero() {
		g.silentSince = began
	}
	return func(answered bool) {
		g.mu.Lock()
		defer g.mu.Unlock()
		if answered {
			g.silentSince, g.answers = time.Time{}, append(g.answers, time.Now())
		}
		took := time.Since(began)
		switch {
		case took > slowCall:
			g.floor = max(g.floor-1, lowestFloor)
		case took < quickAnswer && answered:
			g.floor = min(g.floor+1, firstFloor)
		}
		g.admit()
	}
}

// Silence returns how long the provider has been called without answering once.
func (g *Gate) Silence() time.Duration {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.silentSince.IsZero() {
		return 0
	}
	return time.Since(g.silentSince)
}
