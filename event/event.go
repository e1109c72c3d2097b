// Package event says what happened, for audit logs and metrics.
//
// Give a [Handler] to any Config that has an Events field. [Log] writes an
// audit log, package metrics counts for Prometheus, and [Multi] does both.
// No event holds a token, a cookie, a key or a session's data.
package event

import (
	"context"
	"time"

	"github.com/coatcheck/coatcheck/internal/record/heldevents"
)

// A Kind is a kind of event. Later releases may add kinds.
type Kind string

// What happens to sessions.
const (
	SessionCreated  Kind = "session_created"
	SessionRenewed  Kind = "session_renewed"  // its idle expiry moved
	SessionExpired  Kind = "session_expired"  // a genuine cookie came back after its session's time
	SessionRevoked  Kind = "session_revoked"  // ended before its time; Reason says how
	SessionRestored Kind = "session_restored" // rebuilt from a backup cookie
	SessionAdopted  Kind = "session_adopted"  // made from another system's cookie
)

// What users, operators and attackers do.
const (
	SignIn             Kind = "sign_in"
	SignInFailed       Kind = "sign_in_failed"
	SignOut            Kind = "sign_out"
	SignOutEverywhere  Kind = "sign_out_everywhere"
	SignOutEveryone    Kind = "sign_out_everyone" // an operator has begun to end every session
	UserErased         Kind = "user_erased"
	InvalidCredentials Kind = "invalid_credentials" // a forged cookie, a wrong admin token
	RateLimited        Kind = "rate_limited"
)

// What happens to tokens.
const (
	RefreshAttempted Kind = "refresh_attempted"
	RefreshSucceeded Kind = "refresh_succeeded"
	RefreshFailed    Kind = "refresh_failed" // Reason is invalid_grant, network, rate_limit, …
	LateRefresh      Kind = "late_refresh"   // an MCP client sent a refresh token that its own address had replaced, and got the newest
	TokenRead        Kind = "token_read"
	Connected        Kind = "connected"
	Disconnected     Kind = "disconnected"
)

// What happens to the passes by which agents act for users.
const (
	PassCreated Kind = "pass_created"
	PassRevoked Kind = "pass_revoked" // ended by itself, and not with its session
)

// What MCP clients do through the gateway. Reason is the outcome.
const (
	ToolCall     Kind = "tool_call"
	ToolApproval Kind = "tool_approval" // Reason is asked, allowed, declined or spent
)

// Calls to other systems. Reason names the operation, and Err is set if the
// other system failed.
const (
	StoreCall    Kind = "store_call"
	KMSCall      Kind = "kms_call"
	ProviderCall Kind = "provider_call"
)

// What an operator should look at.
const (
	RecordCorrupt Kind = "record_corrupt" // a record failed its check under a known key, and was deleted
	Unavailable   Kind = "unavailable"    // a request got 503
	Warning       Kind = "warning"        // Err says what to change
	Shed          Kind = "shed"           // work was refused or dropped for lack of capacity; Reason is store, provider, revocation or log
)

// An Event is one thing that happened. Fields that do not apply are zero.
type Event struct {
	Kind Kind
	// Reason is one of a small, fixed set of words, fit for a metric's label.
	Reason string
	// Provider is the configured name of an OAuth provider.
	Provider string
	// Account is the label of a connection, if it is not its user's usual one at that provider.
	Account string
	User    string
	// Session is a session's id, which signs nobody in.
	Session string
	// Pass is the id of the pass that the event is about, or that caused it. PassName is its maker's word for it.
	Pass, PassName string
	// Actor names the admin token that made a call to the private API.
	Actor     string
	Address   string
	UserAgent string
	// Client is an MCP client's id, and Route and Tool say what it called.
	Client, Route, Tool string
	Duration            time.Duration
	Err                 error
}

// A Handler receives events. It is called from many goroutines, often while a
// request waits, so it must be quick. A nil Handler discards events.
type Handler func(context.Context, Event)

// Emit passes e to h, unless h is nil. The events of a refresh wait until its
// answer is stored.
func (h Handler) Emit(ctx context.Context, e Event) {
	if h != nil && !heldevents.Keep(ctx, h, e) {
		h(ctx, e)
	}
}

// Multi returns a handler that passes each event to all of handlers.
func Multi(handlers ...Handler) Handler {
	return func(ctx context.Context, e Event) {
		for _, h := range handlers {
			h.Emit(ctx, e)
		}
	}
}
