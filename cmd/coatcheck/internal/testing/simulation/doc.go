// Package simulation checks the eight promises under faults. It has only tests.
//
// Each seed runs three replicas of three apps for 20 minutes of fake time.
// Devices sign in, update, refresh and sign out, while the store and the
// provider delay, fail and lose replies, replicas crash, an operator rotates
// the keys and signs everyone out, and a thief replays every cookie that an
// ended session ever had. Clocks differ by 60 seconds. Every response is checked
// against a model of what has been acknowledged.
//
// At times the store or the provider has a capacity, and gets more than that:
// devices open many tabs, or a crowd of the vault's connections falls due. At
// others the store only reads. Requests may then get 503 with Retry-After, but
// no grant, update or logout may be lost.
//
// Sessions from OAuth also meet SignIn, SignInFor, SetLifetime and Renew, an
// Allow rule that changes its mind, and back-channel logouts. The last of those
// come hours later, when the configured lifetime has passed.
//
// MCP clients authorize, call and refresh in parallel, and revoke their grants.
// A thief sends their spent refresh tokens. The same model judges their sessions.
// They repeat calls that need approval on all replicas at once, while their user
// answers. No call may reach the server more often than it was approved.
//
// Apps make passes from browsers' and clients' sessions, users make long ones, and
// agents call a token route with them beside the session's own requests. A pass must
// work, or get 503, until it is revoked, it expires or its session ends, and never
// after. Its calls must not keep a session from going idle.
//
//	go test ./cmd/coatcheck/internal/testing/simulation -seeds 10000
//
// A seed fixes the plan, the faults, the ids and the retry jitter. It cannot fix
// preemption or the order of timers that are due at one instant, so a failure
// may not come again. It need not: it prints every request, store call and
// provider call that concerns the user, with its time and replica. To try a fix,
// repeat the seed:
//
//	go test ./cmd/coatcheck/internal/testing/simulation -seed 42 -count 20
package simulation
