package simulation

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/cryptotest"
	"testing/synctest"
	"time"

	"github.com/coatcheck/coatcheck/provider/providertest"
	"github.com/coatcheck/coatcheck/store"
	"github.com/coatcheck/coatcheck/store/memstore"
)

var (
	seeds     = flag.Uint64("seeds", 25, "how many seeds to run")
	firstSeed = flag.Uint64("first-seed", 1, "the seed to begin with, so that several processes can share a long run")
	oneSeed   = flag.Uint64("seed", 0, "run only this seed")
)

const (
	duration  = 20 * time.Minute
	tokenLife = 3 * time.Minute
	skew      = time.Minute
	// maxLifetime is as configured. It outlasts the run and its audits.
	maxLifetime = 4 * time.Hour
)

func TestPromises(t *testing.T) {
	first, last := *firstSeed, *firstSeed+*seeds-1
	if *oneSeed != 0 {
		first, last = *oneSeed, *oneSeed
	}
	total := map[string]int{}
	for seed := first; seed <= last; seed++ {
		w := simulate(t, seed, nil)
		if w.failure != nil {
			t.Fatal(w.report())
		}
		for what, n := range w.counts {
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
		"app: SignIn", "app: SignInFor", "app: SetLifetime", "app: Renew", "check: barred stays out",
		"ended by: logout token with sid", "ended by: logout token with sub", "ended by: logout token with sub and sid",
		"check: logout past the configured lifetime",
		"check: an ended session's token is revoked", "check: a connection is kept, or revoked: kept false",
		"operator: everyone is out of oauth", "operator: everyone is out of backup", "operator: everyone is out of cookie",
		"mcp: refreshed", "mcp: a repeat got the same pair", "mcp: revoked by the client", "mcp: ended by reuse",
		"check: one approval, at most one call", "mcp: the user answers deny",
		"fault: crash among approved calls", "fault: the store failed a call that needs approval",
		"pass: made by an app", "pass: made by its user", "check: a live pass works", "check: an outage gives a pass 503",
		"check: a pass fails after its revocation", "check: a pass fails after its expiry", "check: a pass fails after its session's end",
		"check: a pass fails after its session's idle timeout", "check: the store and the keys have no pass",
		"weather: busy store", "weather: busy provider", "weather: the store only reads", "event: shed",
		"check: the crowd keeps its grants", "check: overload answers 200, or 503 with Retry-After",
	} {
		if total[what] == 0 && last-first >= 20 {
			t.Errorf("no seed had %q", what)
		}
	}
}

// simulate runs one seed, on one thread so that goroutines wake in a fixed order.
// If prepare is not nil, it can change the world before any replica starts.
func simulate(t *testing.T, seed uint64, prepare func(*world)) (w *world) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	synctest.Test(t, func(t *testing.T) {
		cryptotest.SetGlobalRandom(t, seed)
		w = newWorld(seed)
		if prepare != nil {
			prepare(w)
		}
		w.run()
	})
	return w
}

// A world is one run. Its lock guards every field of the model, and is never
// held while time passes.
type world struct {
	seed  uint64
	start time.Time
	store store.Store
	idp   *providertest.Server
	// started counts the replicas that there have been.
	started atomic.Int64

	mu       sync.Mutex
	random   *rand.Rand
	replicas [3]*replica
	keys     string // what a replica that starts now is given
	weather  weather
	sessions []*session
	passes   []*pass
	accounts map[accountKey]*account
	grants   map[string]*session // by refresh or access token
	owners   map[string]string   // users, by their group in the store
	counts   map[string]int
	history  []entry
	failure  *failure

	disconnections []connected

	storeServer, providerServer server
	spentBy                     map[string]*replica // who sent each refresh token of a crowd

	background sync.WaitGroup
}

func newWorld(seed uint64) *world {
	return &world{
		seed: seed, start: time.Now(), store: memstore.New(), keys: oldKey,
		random:   rand.New(rand.NewPCG(seed, 0)),
		idp:      providertest.New(providertest.Options{InMemory: true, TokenLifetime: tokenLife}),
		accounts: map[accountKey]*account{}, grants: map[string]*session{}, counts: map[string]int{},
		owners: map[string]string{}, spentBy: map[string]*replica{},
	}
}

func (w *world) run() {
	for i := range w.replicas {
		w.replicas[i] = w.newReplica(i, w.keys)
	}
	defer w.idp.Close()
	w.connectEveryone()
	var actors sync.WaitGroup
	for i := range 3 * int(apps) {
		// Of each app's three devices, two are one person's.
		actors.Go(func() { w.device(app(i/3), fmt.Sprintf("person-number-%d", i%3/2)) })
	}
	// One MCP client shares its user with browsers.
	for _, user := range []string{"person-number-1", "person-number-2"} {
		actors.Go(func() { w.mcpClient(user) })
	}
	for _, actor := range []func(){w.thief, w.storms, w.accidents, w.operator, w.alarms, w.providerLogouts, w.doorkeeper, w.disconnector, w.strayAgent, w.absentUser} {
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
		for _, p := range w.passes {
			w.usePass(p, w.anyReplica())
		}
	}
	w.outliveLifetime()
	w.checkRevoked()
	for _, r := range w.replicas {
		r.stop()
	}
	w.background.Wait()
	time.Sleep(time.Minute)
}

func (w *world) running() (ok bool) {
	w.with(func() { ok = w.failure == nil && time.Since(w.start) < duration })
	return ok
}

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
