package simulation

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/mcp"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/policy"
	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/admission"
	"github.com/coatcheck/coatcheck/internal/clock"
	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/middleware"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/seal"
	"github.com/coatcheck/coatcheck/internal/signin"
	"github.com/coatcheck/coatcheck/keyring"
)

const (
	oldKey   = "1111111111111111111111111111111111111111111111111111111111111112"
	newKey   = "2222222222222222222222222222222222222222222222222222222222222223"
	wrongKey = "3333333333333333333333333333333333333333333333333333333333333334"
)

const publicURL = "https://app.test"

// An app is a way to keep sessions.
type app int

const (
	withOAuth app = iota
	withBackup
	inCookie
	apps
)

func (a app) String() string { return [...]string{"oauth", "backup", "cookie"}[a] }

// A basket is a session's data: the updates that have counted.
type basket []string

// A replica is one process, which serves every app.
type replica struct {
	w            *world
	name         string
	keys         *seal.Ring
	wrongKey     bool
	link         link
	sessions     [apps]*middleware.Sessions[basket]
	gate         *admission.Gate
	flows        *signin.Flows
	vault        *connection.Vault
	mcp          *mcp.Server
	resource     *mcp.Resource
	route        *policy.Route
	gateway, api http.Handler
	requests     sync.WaitGroup
	crashed      atomic.Bool
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// newReplica returns a replica for place i, whose clock is slow, right or fast.
func (w *world) newReplica(i int, keys string) *replica {
	r := &replica{w: w, keys: (*seal.Ring)(must(keyring.Parse(keys))), wrongKey: keys == wrongKey}
	r.link = link{w.store, r, clock.Clock{Error: time.Duration(i-1) * skew / 2}}
	r.name = fmt.Sprintf("replica %d (clock %+.0fs)", w.started.Add(1), r.link.clock.Error.Seconds())
	for a := range apps {
		var options []middleware.Option[basket]
		if a == withBackup {
			options = append(options, middleware.WithBackup(middleware.Backup[basket]{}))
		}
		r.sessions[a] = must(middleware.New(middleware.Config{
			Store: r.link, Ring: r.keys, Clock: r.link.clock, InCookie: a == inCookie, Events: r.observe,
			Cookie:   middleware.Cookie{Name: a.String()},
			Lifetime: middleware.Lifetime{Idle: 24 * time.Hour, Max: maxLifetime},
		}, options...))
	}
	config := w.idp.Config("idp")
	config.HTTPClient = &http.Client{Transport: r.link}
	providers := []*oauth.Provider{must(oauth.New(oauth.Config(config), oauth.Extras{}))}
	r.vault = must(connection.New(connection.Config{Store: r.link, Ring: r.keys, Clock: r.link.clock, Providers: providers, Events: r.observe}))
	sessions := r.sessions[withOAuth].Manager
	grants := must(grant.NewKeeper(sessions.Engine(), providers, 1))
	r.gate = admission.New(admission.Config{Engine: sessions.Engine(), Grants: grants, Allow: w.allow, Grace: time.Hour})
	settings := passSettings()
	r.flows = must(signin.New(signin.Config{
		Sessions: sessions, Gate: r.gate, Providers: providers, PublicURL: publicURL, ProvidersOnly: true,
		Vault: r.vault, PassRoutes: settings.PassRoutes(), LongestPass: month,
	}))
	r.startPassRoutes(settings)
	r.startMCP()
	return r
}

func (r *replica) observe(ctx context.Context, e event.Event) {
	if e.Kind == event.StoreCall {
		return
	}
	r.w.with(func() {
		r.w.counts["event: "+string(e.Kind)]++
		r.w.record(cmp.Or(e.User, sessionOf(ctx).user()), "%s: event %s %s: %s", r.name, e.Kind, e.Reason, outcome(e.Err))
	})
}

func (r *replica) handler(a app, next http.Handler) http.Handler {
	if a == withOAuth {
		return r.withRoutes(next)
	}
	return r.sessions[a].Handler(next)
}

// anyReplica returns a replica, which waits to stop until its requests.Done is called.
func (w *world) anyReplica() (r *replica) {
	w.with(func() {
		r = w.replicas[w.random.IntN(len(w.replicas))]
		r.requests.Add(1)
	})
	return r
}

// replace starts a new replica at place i, and returns the one that was there.
func (w *world) replace(i int) (old *replica) {
	w.with(func() { old, w.replicas[i] = w.replicas[i], w.newReplica(i, w.keys) })
	return old
}

// stop is graceful, unless the replica has crashed.
func (r *replica) stop() {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	if r.crashed.Load() {
		cancel()
	} else {
		r.requests.Wait()
	}
	_ = r.flows.Close(ctx)
	_ = r.vault.Close(ctx)
}
