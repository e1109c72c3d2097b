package coatcheck_test

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
	"github.com/coatcheck/coatcheck/internal/testing/testbrowser"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/store"
	"github.com/coatcheck/coatcheck/store/memstore"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	keyA = "aaaaaaaabbbbbbbbccccccccddddddddeeeeeeeeffffffff0000000011111111"
	keyB = "2222222233333333444444445555555566666666777777778888888899999999"

	sessionCookie = "__Host-session"
	backupCookie  = "__Host-session-backup"
)

type cart struct {
	Count int      `json:",omitempty"`
	Note  string   `json:",omitempty"`
	Items []string `json:",omitempty"`
}

type (
	browser = testbrowser.Browser
	option  = coatcheck.Option[cart]
	action  = func(ctx context.Context) error
)

var newBrowser = testbrowser.New

// A site is one replica of an app whose handlers the test makes up as it goes.
type site struct {
	*coatcheck.Sessions[cart]
	t       testing.TB
	store   *faultstore.Store
	config  coatcheck.Config
	options []option
	events  *journal
}

func keys(t testing.TB, list string) *keyring.Keyring {
	t.Helper()
	return must(keyring.Parse(list))(t)
}

func must[T any](value T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

// newSite gives config a fresh store and keyA, unless it has its own.
func newSite(t testing.TB, config coatcheck.Config, options ...option) *site {
	t.Helper()
	if config.Store == nil {
		config.Store = faultstore.Wrap(memstore.New())
	}
	return newBareSite(t, config, options...)
}

func newBareSite(t testing.TB, config coatcheck.Config, options ...option) *site {
	t.Helper()
	s := &site{t: t, options: options, events: new(journal)}
	s.store, _ = config.Store.(*faultstore.Store)
	if config.Keys == nil {
		config.Keys = keys(t, keyA)
	}
	config.Events = s.events.add
	s.config = config
	s.Sessions = must(coatcheck.New(config, options...))(t)
	return s
}

// replica returns another process of the same app.
func (s *site) replica() *site { return newBareSite(s.t, s.config, s.options...) }

func (s *site) withKeys(list string) *site {
	config := s.config
	config.Keys = keys(s.t, list)
	return newBareSite(s.t, config, s.options...)
}

// ahead returns a replica whose clock is fast.
func (s *site) ahead(by time.Duration) *site {
	fast := s.replica()
	fast.Sessions = must(coatcheck.NewAhead(fast.config, by, s.options...))(s.t)
	return fast
}

// A reply is a response, with the error that its handler met.
type reply struct {
	*httptest.ResponseRecorder
	err error
}

// setsCookie leaves out the one cookie that stands for no session, and only empties the back/forward cache.
func (r reply) setsCookie() bool {
	return slices.ContainsFunc(r.Header()["Set-Cookie"], func(line string) bool { return !strings.HasPrefix(line, sessionCookie+"-ended=") })
}

func (s *site) handler(do action) http.Handler {
	return s.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if err := do(r.Context()); err != nil {
			s.Error(w, r, err)
		}
	}))
}

func (s *site) send(b *browser, r *http.Request, do action) (got reply) {
	got.ResponseRecorder = b.Send(s.handler(func(ctx context.Context) error {
		got.err = do(ctx)
		return got.err
	}), r)
	return got
}

func (s *site) visit(b *browser, path string, do action) reply {
	return s.send(b, b.Request(s.t.Context(), http.MethodGet, path), do)
}

func (s *site) try(b *browser, do action) reply { return s.visit(b, "/", do) }

func (s *site) do(b *browser, do action) reply {
	s.t.Helper()
	got := s.try(b, do)
	if got.Code != http.StatusOK {
		s.t.Fatalf("status %d, error %v", got.Code, got.err)
	}
	return got
}

func nothing(context.Context) error { return nil }

func (s *site) signIn(user string) action {
	return func(ctx context.Context) error { return s.SignIn(ctx, user) }
}

func (s *site) edit(change func(*cart)) action {
	return func(ctx context.Context) error {
		return s.Update(ctx, func(c *cart) error { change(c); return nil })
	}
}

func (s *site) add(ctx context.Context) error { return s.edit(func(c *cart) { c.Count++ })(ctx) }

func (s *site) note(text string) action { return s.edit(func(c *cart) { c.Note = text }) }

// signedIn returns a new browser in which user has signed in.
func (s *site) signedIn(user string) *browser {
	s.t.Helper()
	b := newBrowser()
	s.do(b, s.signIn(user))
	return b
}

func (s *site) look(b *browser) (user string, data cart) {
	s.t.Helper()
	s.do(b, func(ctx context.Context) (err error) {
		user = s.User(ctx)
		data, err = s.Get(ctx)
		return err
	})
	return user, data
}

func (s *site) wantUser(b *browser, want string) {
	s.t.Helper()
	if got, _ := s.look(b); got != want {
		s.t.Fatalf("the user is %q, want %q", got, want)
	}
}

func (s *site) wantCount(b *browser, want int) {
	s.t.Helper()
	if _, got := s.look(b); got.Count != want {
		s.t.Fatalf("the count is %d, want %d", got.Count, want)
	}
}

func (s *site) info(b *browser) (info coatcheck.Info) {
	s.t.Helper()
	s.do(b, func(ctx context.Context) error {
		var ok bool
		if info, ok = s.Current(ctx); !ok {
			return coatcheck.ErrNoSession
		}
		return nil
	})
	return info
}

// slow starts a request, and returns once it has loaded its session. The
// function that it returns lets the request go on with do.
func (s *site) slow(b *browser) (finish func(do action) reply) {
	loaded, next, done := make(chan struct{}), make(chan action), make(chan reply)
	go func() {
		done <- s.try(b, func(ctx context.Context) error {
			close(loaded)
			return (<-next)(ctx)
		})
	}()
	<-loaded
	return func(do action) reply {
		next <- do
		return <-done
	}
}

func (s *site) records() (all []store.Record) {
	s.t.Helper()
	for r, err := range s.store.Scan(s.t.Context()) {
		all = append(all, must(r, err)(s.t))
	}
	return all
}

// flush empties the store.
func (s *site) flush() {
	s.t.Helper()
	for _, r := range s.records() {
		wantError(s.t, s.store.Delete(s.t.Context(), r.Key, store.NoVersion), nil)
	}
}

// cost returns how many reads and writes f makes.
func (s *site) cost(f func()) (reads, writes int) {
	count := func() (int, int) {
		return s.store.Calls(faultstore.Get), s.store.Calls(faultstore.Put) + s.store.Calls(faultstore.Delete)
	}
	r0, w0 := count()
	f()
	r1, w1 := count()
	return r1 - r0, w1 - w0
}

func wantError(t testing.TB, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("the error is %v, want %v", got, want)
	}
}

func wantEqual[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func inParallel(n int, f func(i int)) {
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() { f(i) })
	}
	wg.Wait()
}

type journal struct {
	mu     sync.Mutex
	events []event.Event
}

func (j *journal) add(_ context.Context, e event.Event) {
	if e.Kind == event.StoreCall {
		return
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.events = append(j.events, e)
}

func (j *journal) of(kind event.Kind) (found []event.Event) {
	j.mu.Lock()
	defer j.mu.Unlock()
	for _, e := range j.events {
		if e.Kind == kind {
			found = append(found, e)
		}
	}
	return found
}

func keepCount() option {
	return coatcheck.WithBackup(coatcheck.Backup[cart]{Keep: func(c cart) cart { return cart{Count: c.Count} }})
}

// A kind is a way to keep sessions that can be revoked.
type kind struct {
	name    string
	config  coatcheck.Config
	options []option
}

var kinds = []kind{
	{name: "stored"},
	{name: "with a backup", options: []option{keepCount()}},
	{name: "in the cookie", config: coatcheck.Config{InCookie: true}},
}

func forEachKind(t *testing.T, test func(*testing.T, *site)) {
	t.Helper()
	for _, k := range kinds {
		t.Run(k.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { test(t, newSite(t, k.config, k.options...)) })
		})
	}
}
