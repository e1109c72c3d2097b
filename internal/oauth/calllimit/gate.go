// Package calllimit bounds the refreshes that one process has under way at one
// provider. A provider finishes what it has queued, so a call that we give up
// on still spends its refresh token. Work must therefore wait here, where to
// refuse it costs nothing.
package calllimit

import (
	"context"
	"slices"
	"sync"
	"time"
)

const (
	// There are two places for each answer of the last 4 s. So the provider has
	// at most 8 s of our calls queued, at the rate at which it serves us.
	placesPerAnswer, answerWindow = 2, 4 * time.Second
	mostPlaces                    = 256
	// Until there are answers to go by, a floor applies. It starts at what a
	// provider of 4 calls a second clears within a call's 20 s. Each slow call
	// lowers it, and each quick answer raises it again.
	lowestFloor, firstFloor = 8, 64
	quickAnswer, slowCall   = 4 * time.Second, 8 * time.Second

	longestLine = 512
	// forgetAfter is how long a gate is idle before what it has learnt is too old.
	forgetAfter = time.Minute
)

// A Gate hands out places, in order of arrival. Its zero value is ready for use.
type Gate struct {
	mu    sync.Mutex
	floor int
	// answers has the times of the latest answers, oldest first.
	answers []time.Time
	taken   int
	// line is empty unless every place is taken.
	line        []chan struct{}
	idleSince   time.Time
	silentSince time.Time
}

// Enter takes a place. It reports false if the line is full, or ctx ends first.
// Otherwise call [Gate.Leave].
func (g *Gate) Enter(ctx context.Context) bool {
	turn := g.join()
	if turn == nil {
		return false
	}
	select {
	case <-turn:
		return true
	case <-ctx.Done():
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	i := slices.Index(g.line, turn)
	if i < 0 {
		return true // the turn came at the same moment
	}
	g.line = slices.Delete(g.line, i, i+1)
	return false
}

func (g *Gate) join() (turn chan struct{}) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.taken == 0 && time.Since(g.idleSince) > forgetAfter {
		g.floor, g.silentSince = firstFloor, time.Time{}
	}
	if len(g.line) >= longestLine {
		return nil
	}
	turn = make(chan struct{})
	g.line = append(g.line, turn)
	g.admit()
	return turn
}

// Leave gives a place back.
func (g *Gate) Leave() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.taken--
	g.admit()
	if g.taken == 0 {
		g.idleSince = time.Now()
	}
}

// admit fills the free places. It needs g.mu.
func (g *Gate) admit() {
	for len(g.answers) > 0 && (len(g.answers) > mostPlaces/placesPerAnswer || time.Since(g.answers[0]) > answerWindow) {
		g.answers = g.answers[1:]
	}
	places := max(g.floor, placesPerAnswer*len(g.answers))
	for len(g.line) > 0 && g.taken < places {
		close(g.line[0])
		g.line = g.line[1:]
		g.taken++
	}
}

// Calling notes that the holder of a place calls the provider. Tell the result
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
