package metrics

import "github.com/coatcheck/coatcheck/event"

const prefix = "coatcheck_"

// A definition says how one kind of event is counted.
type definition struct {
	kind       event.Kind
	name, help string
	byProvider bool
	// onlyReason, if set, leaves out the events that have another Reason.
	onlyReason string
	// reasonLabel, if set, is the label that holds the event's Reason.
	reasonLabel string
	// reasons are exported before they first happen. Others are counted too.
	reasons []string
	buckets []float64
}

func (d definition) labelNames() []string { return d.labels(key{"provider", d.reasonLabel}) }

// labels returns the parts of k that the metric has labels for.
func (d definition) labels(k key) []string {
	var labels []string
	if d.byProvider {
		labels = append(labels, k.provider)
	}
	if d.reasonLabel != "" {
		labels = append(labels, k.reason)
	}
	return labels
}

func counters() []definition {
	return []definition{
		{kind: event.SessionCreated, name: "sessions_created", help: "Sessions created, for users and guests."},
		{kind: event.SessionRenewed, name: "sessions_renewed", help: "Times that a session's idle expiry moved."},
		{kind: event.SessionExpired, name: "sessions_expired", help: "Genuine cookies that came back after their session's time."},
		{
			kind: event.SessionRevoked, name: "sessions_revoked", help: "Sessions ended before their time.",
			reasonLabel: "reason", reasons: []string{"sign_out", "revoked", "everywhere", "others", "replaced", "dead_grant"},
		},
		{kind: event.SessionRestored, name: "sessions_restored", help: "Sessions rebuilt from a backup cookie."},
		{kind: event.SessionAdopted, name: "sessions_adopted", help: "Sessions made from another system's cookie."},

		{kind: event.SignIn, name: "sign_ins", help: "Sign-ins."},
		{kind: event.SignInFailed, name: "sign_in_failures", help: "Sign-ins that failed or were refused.", reasonLabel: "reason"},
		{kind: event.SignOut, name: "sign_outs", help: "Sign-outs from one device."},
		{kind: event.SignOutEverywhere, name: "sign_outs_everywhere", help: "Sign-outs from all of a user's devices."},
		{
			kind: event.InvalidCredentials, name: "invalid_credentials", help: "Forged cookies, wrong tokens and failed attempts to sign in.",
			reasonLabel: "reason", reasons: []string{"cookie", "attempt", "logout_token"},
		},
		{kind: event.RateLimited, name: "rate_limited", help: "Requests refused by a rate limit."},

		{kind: event.RefreshAttempted, name: "refresh_attempts", help: "Token refreshes begun.", byProvider: true},
		{kind: event.RefreshSucceeded, name: "refresh_successes", help: "Token refreshes that succeeded.", byProvider: true},
		{
			kind: event.RefreshFailed, name: "refresh_failures", help: "Token refreshes that failed.",
			byProvider: true, reasonLabel: "reason",
			reasons: []string{"invalid_grant", "invalid_client", "network", "rate_limit", "server_error", "bad_reply", "expired"},
		},
		{kind: event.TokenRead, name: "token_reads", help: "Access tokens handed out for connections.", byProvider: true},
		{kind: event.Connected, name: "connects", help: "Connections stored.", byProvider: true},
		{kind: event.Disconnected, name: "disconnects", help: "Connections removed.", byProvider: true},

		{kind: event.PassCreated, name: "passes_created", help: "Passes made."},
		{kind: event.PassRevoked, name: "passes_revoked", help: "Passes ended one by one."},

		{
			kind: event.ToolCall, name: "tool_calls", help: "Calls to the tools of MCP servers.",
			reasonLabel: "outcome", reasons: []string{"ok", "error", "answered", "failed", "denied", "needs_approval", "declined", "invalid", "unread"},
		},
		{
			kind: event.ToolApproval, name: "tool_approvals", help: "Approvals of tool calls, at each step.",
			reasonLabel: "outcome", reasons: []string{"asked", "allowed", "declined", "spent"},
		},

		{kind: event.RecordCorrupt, name: "corrupt_records", help: "Records that failed their check under a known key, and were deleted."},
		{kind: event.Unavailable, name: "unavailable", help: "Requests answered with 503."},
		{
			kind: event.Shed, name: "shed", help: "Work refused or dropped for lack of capacity.",
			reasonLabel: "reason", reasons: []string{"store", "provider", "revocation", "log"},
		},
		{kind: event.Warning, name: "warnings", help: "Warnings for the operator; the log has their text."},
		{kind: event.Warning, onlyReason: "keep_alive", name: "keep_alive_failures", help: "Keep-alive rounds that could not search the store."},
	}
}

// calls each get a histogram of durations, and a counter of errors.
func calls() []definition {
	return []definition{
		{
			kind: event.StoreCall, name: "store_call", help: "calls to the store",
			reasonLabel: "operation", reasons: []string{"get", "put", "delete", "list"},
			buckets: []float64{.0001, .00025, .0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5},
		},
		{
			kind: event.KMSCall, name: "kms_call", help: "calls to KMS",
			reasonLabel: "operation", reasons: []string{"decrypt", "generate_data_key"},
			buckets: []float64{.005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5},
		},
		{
			kind: event.ProviderCall, name: "provider_call", help: "calls to an OAuth provider",
			byProvider: true, reasonLabel: "operation", reasons: []string{"exchange", "refresh"},
			buckets: []float64{.025, .05, .1, .25, .5, 1, 2.5, 5, 10, 20},
		},
	}
}
