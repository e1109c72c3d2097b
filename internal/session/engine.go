// Package session is the engine: every rule about a session's life, with no
// knowledge of HTTP. Packages middleware and admission, and the binary, call it.
//
// A caller holds a [Session], which is what it knows of one session. It fills
// that with [Engine.Find], passes it to the engine's other methods, and at the
// end tells its client whatever [Session.Pending] says.
//
// Each promise is kept in one place:
//
//   - Logout is final: tombstone.go ends a session, and epoch.go and
//     everyone.go end those that have only a cookie.
//   - No update is lost: stored.go changes a record only by compare-and-swap.
//   - An outage is not a logout: a failure is always an error, and never the
//     status [Absent].
package session

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/clock"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/seal"
	"github.com/coatcheck/coatcheck/secret"
	"github.com/coatcheck/coatcheck/store"
)

// The root package exports the first three, and documents them.
var (
	ErrEnded     = errors.New("coatcheck: the session has ended")
	ErrTooLarge  = errors.New("coatcheck: the session is too large")
	ErrNoSession = errors.New("coatcheck: there is no such session")
	// ErrNeedsStore is for what cookie sessions with no store cannot do.
	ErrNeedsStore = fmt.Errorf("coatcheck: this needs Config.Store, in the sign-on too if there is one: %w", errors.ErrUnsupported)
)

// Config sets up an engine. Its caller has checked it, and filled in the defaults.
type Config struct {
	// Name starts the name of each record, and binds each cookie.
	Name string
	// Table is nil for cookie sessions with no store.
	Table  *record.Table
	IDSalt secret.String
	Ring   *seal.Ring
	Clock  clock.Clock

	Lifetime Lifetime
	Rolling  Rolling
	InCookie bool
	// MaxSessions limits each user's sessions, unless it is zero.
	MaxSessions int
	// Backup is nil unless stored sessions have a backup cookie.
	Backup *Backup

	Events event.Handler
	// Describe adds to an event what its context says of the client.
	Describe func(context.Context, *event.Event)
}

// An Engine keeps the sessions of one name. It is safe for concurrent use.
type Engine struct {
	config  Config
	clock   clock.Clock
	prefix  string // starts the name of each session's record
	storage storage
	// table and unsealed are nil if there is no store.
	table, unsealed *record.Table
	// cookiesStandAlone is whether a cookie can vouch for a session that has no
	// record. An ending must then be remembered for as long as such a cookie lives.
	cookiesStandAlone bool

	knownGeneration atomic.Pointer[knownGeneration]

	hooks   atomic.Pointer[GrantHooks]
	expired expiryReports
	touches touches
	polls   polls
}

// A storage is where sessions live: in the store, or in their cookies. Nothing
// else in the engine asks which. Its methods update the Session that they are given.
type storage interface {
	// load finds the session that the credentials stand for. Forged is one that we never issued.
	load(ctx context.Context, c Caller, s *Session, credentials []string) (forged string, err error)
	// reload sees whether a live session still is.
	reload(ctx context.Context, s *Session) error
	// prepare completes a new session, before its lifetime is set.
	prepare(c Caller, s *State)
	// start replaces s, which may be no session, by next.
	start(ctx context.Context, c Caller, s *Session, next Session) error
	// change edits a live session, or returns ErrEnded. With rotate, the
	// session also gets a new credential, and the old one dies.
	change(ctx context.Context, c Caller, s *Session, rotate bool, edit func(*State) error) error
	// touch records the activity that s has just had.
	touch(ctx context.Context, c Caller, s *Session)
	// list returns the live sessions of a group that count for an app. With an error, some are missing.
	list(ctx context.Context, group string, app App) ([]Info, error)
	// endOthers ends all of the user's sessions but s.
	endOthers(ctx context.Context, c Caller, s *Session) error
}

// New returns an engine. It does not call the store.
func New(config Config) *Engine {
	e := &Engine{
		config: config, clock: config.Clock, prefix: config.Name + ":s:", table: config.Table,
		cookiesStandAlone: config.InCookie || config.Backup != nil, expired: newExpiryReports(),
	}
	e.touches.running, e.polls.waiting = map[touchKey]*Touch{}, map[pollKey]*poll{}
	e.storage = inStore{e}
	if config.InCookie {
		e.storage = inCookie{e}
	}
	if e.table != nil {
		e.unsealed = e.table.Unsealed()
	}
	return e
}

// Clock returns the engine's clock.
func (e *Engine) Clock() clock.Clock { return e.clock }

// Name returns what starts the name of each record.
func (e *Engine) Name() string { return e.config.Name }

// Table returns the table that holds the sessions, or nil.
func (e *Engine) Table() *record.Table { return e.table }

// UsualLifetime returns the lifetime of a sign-in that names none.
func (e *Engine) UsualLifetime() Lifetime {
	return Lifetime{UntilBrowserCloses: e.config.Lifetime.UntilBrowserCloses}
}

// Lifetime returns the configured lifetime.
func (e *Engine) Lifetime() Lifetime { return e.config.Lifetime }

// Sealer returns what seals other cookies of this name. A value opens only for the same kind and id.
func (e *Engine) Sealer(kind, id string) seal.Text {
	return seal.Text{Ring: e.config.Ring, Place: seal.Place{kind, e.config.Name + " " + id}}
}

func (e *Engine) key(group, id string) store.Key { return store.Key{Group: group, Name: e.prefix + id} }

// IsSession reports whether key is that of a session or its tombstone.
func (e *Engine) IsSession(key store.Key) bool { return strings.HasPrefix(key.Name, e.prefix) }

// ID returns the id of the session at key.
func (e *Engine) ID(key store.Key) string { return key.Name[len(e.prefix):] }

// Emit sends ev, with the client's details if ctx is a request's.
func (e *Engine) Emit(ctx context.Context, ev event.Event) {
	if e.config.Events != nil {
		e.emit(ctx, ev)
	}
}

// emit is apart from Emit so that an event costs no allocation when nobody listens.
func (e *Engine) emit(ctx context.Context, ev event.Event) {
	if d, ok := ctx.Value(deviceKey{}).(Device); ok {
		ev.Address, ev.UserAgent = d.Address, d.UserAgent
	} else if e.config.Describe != nil {
		e.config.Describe(ctx, &ev)
	}
	e.config.Events.Emit(ctx, ev)
}

// EmitFor sends an event about s.
func (e *Engine) EmitFor(ctx context.Context, kind event.Kind, s *Session) {
	e.Emit(ctx, event.Event{Kind: kind, User: s.User, Session: e.ID(s.Key)})
}
