package simulation

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/mcp"
	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/clock"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/login"
	"github.com/coatcheck/coatcheck/provider"
	"github.com/coatcheck/coatcheck/vault"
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
	w        *world
	name     string
	keys     *keyring.Keyring
	wrongKey bool
	link     link
	sessions [apps]*coatcheck.Sessions[basket]
	flows    *login.Flows
	vault    *vault.Vault
	mcp      *mcp.Server
	resource *mcp.Resource
	requests sync.WaitGroup
	crashed  atomic.Bool
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// newReplica returns a replica for place i, whose clock is slow, right or fast.
func (w *world) newReplica(i int, keys string) *replica {
	r := &replica{w: w, keys: must(keyring.Parse(keys)), wrongKey: keys == wrongKey}
	r.link = link{w.store, r, clock.Clock{Error: time.Duration(i-1) * skew / 2}}
	r.name = fmt.Sprintf("replica %d (clock %+.0fs)", w.started.Add(1), r.link.clock.Error.Seconds())
	for a := range apps {
		var options []coatcheck.Option[basket]
		if a == withBackup {
			options = append(options, coatcheck.WithBackup(coatcheck.Backup[basket]{}))
		}
		config := coatcheck.Config{
			Store: r.link, Keys: r.keys, InCookie: a == inCookie, Events: r.observe,
			Cookie:   coatcheck.Cookie{Name: a.String()},
			Lifetime: coatcheck.Lifetime{Idle: 24 * time.Hour, Max: maxLifetime},
		}
		clock.Set(&config, r.link.clock)
		r.sessions[a] = must(coatcheck.New(config, options...))
	}
	config := w.idp.Config("idp")
	config.HTTPClient = &http.Client{Transport: r.link}
	providers := []*provider.Provider{must(provider.New(config))}
	vaultConfig := vault.Config{Store: r.link, Keys: r.keys, Providers: providers, Events: r.observe}
	clock.Set(&vaultConfig, r.link.clock)
	r.vault = must(vault.New(vaultConfig))
	r.flows = must(login.New(login.Config{
		Sessions: r.sessions[withOAuth].Manager, PublicURL: publicURL, Allow: w.allow,
		Providers: providers,
	}))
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
		return r.withMCP(next)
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
