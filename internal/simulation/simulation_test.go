package simulation

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/cryptotest"
	"testing/synctest"
	"time"

	"github.com/coatcheck/coatcheck/provider/providertest"
	"github.com/coatcheck/coatcheck/store/memstore"
)

var (
	seeds   = flag.Uint64("seeds", 50, "how many seeds to run")
	oneSeed = flag.Uint64("seed", 0, "run only this seed")
)

const (
	duration  = 20 * time.Minute
	tokenLife = 3 * time.Minute
	skew      = time.Minute
)

func TestPromises(t *testing.T) {
	first, last := uint64(1), *seeds
	if *oneSeed != 0 {
		first, last = *oneSeed, *oneSeed
	}
	total := map[string]int{}
	for seed := first; seed <= last; seed++ {
		for what, n := range simulate(t, seed).counts {
			total[what] += n
		}
	}
	for _, what := range slices.Sorted(maps.Keys(total)) {
		t.Logf("%9d %s", total[what], what)
	}
	// A simulation in which nothing happens would pass too.
	for _, what := range []string{
		"check: ended stays ended", "check: live stays live", "check: updates count once", "check: one refresh",
		"event: session_restored", "fault: crash", "fault: late write", "fault: provider reply lost", "operator: key dropped",
	} {
		if total[what] == 0 && last-first >= 20 {
			t.Errorf("no seed had %q", what)
		}
	}
}

// simulate runs one seed, on one thread so that goroutines wake in a fixed order.
func simulate(t *testing.T, seed uint64) (w *world) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	synctest.Test(t, func(t *testing.T) {
		cryptotest.SetGlobalRandom(t, seed)
		w = newWorld(t, seed)
		w.run()
	})
	return w
}

// A world is one run. Its lock guards every field of the model, and is never
// held while time passes.
type world struct {
	t     *testing.T
	seed  uint64
	start time.Time
	store *memstore.Store
	idp   *providertest.Server

	mu       sync.Mutex
	random   *rand.Rand
	replicas [3]*replica
	keys     string // what a replica that starts now is given
	weather  weather
	sessions []*session
	accounts map[accountKey]*account
	grants   map[string]*session // by refresh token
	counts   map[string]int
	trace    []string

	background sync.WaitGroup
}

func newWorld(t *testing.T, seed uint64) *world {
	w := &world{
		t: t, seed: seed, start: time.Now(), store: memstore.New(), keys: oldKey,
		random:   rand.New(rand.NewPCG(seed, 0)),
		idp:      providertest.New(providertest.Options{InMemory: true, TokenLifetime: tokenLife}),
		accounts: map[accountKey]*account{}, grants: map[string]*session{}, counts: map[string]int{},
	}
	for i := range w.replicas {
		w.replicas[i] = w.newReplica(i, w.keys)
	}
	return w
}

func (w *world) run() {
	defer w.idp.Close()
	var actors sync.WaitGroup
	for i := range 3 * int(apps) {
		// Of each app's three devices, two are one person's.
		actors.Go(func() { w.device(app(i/3), fmt.Sprintf("person-number-%d", i%3/2)) })
	}
	for _, actor := range []func(){w.thief, w.storms, w.accidents, w.operator} {
		actors.Go(actor)
	}
	actors.Wait()
	w.background.Wait()

	// In the calm everyone is back, and whoever left is still gone when short tombstones are.
	for _, wait := range []time.Duration{time.Minute, time.Hour} {
		time.Sleep(wait)
		for _, s := range w.sessions {
			w.audit(s)
		}
	}
	for _, r := range w.replicas {
		r.stop()
	}
	w.background.Wait()
	time.Sleep(time.Minute)
}

func (w *world) running() bool { return time.Since(w.start) < duration && !w.t.Failed() }

// with runs f under the lock.
func (w *world) with(f func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	f()
}

func (w *world) pick(n int) (i int) {
	w.with(func() { i = w.random.IntN(n) })
	return i
}

func (w *world) chance(percent int) bool { return w.pick(100) < percent }

// upTo is random to the nanosecond, so that few things happen at one instant.
func (w *world) upTo(d time.Duration) time.Duration { return time.Duration(w.pick(int(d))) }

// note adds to the trace and the counts. It needs the lock.
func (w *world) note(what string, s *session) {
	w.counts[what]++
	w.trace = append(w.trace, fmt.Sprintf("%14v %v %s", time.Since(w.start).Round(time.Microsecond), s, what))
}

// broken fails the test with what happened to s and to the world. It needs the lock.
func (w *world) broken(promise int, s *session, how string) {
	if w.t.Failed() {
		return
	}
	lines := slices.DeleteFunc(slices.Clone(w.trace), func(line string) bool {
		return !strings.Contains(line, everyone) && (s == nil || !strings.Contains(line, s.account.String()))
	})
	w.t.Errorf("seed %d broke promise %d at %v: %v %s\n%s",
		w.seed, promise, time.Since(w.start), s, how, strings.Join(lines[max(0, len(lines)-60):], "\n"))
}
