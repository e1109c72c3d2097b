package oauth

import (
	"context"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"sync"
	"time"
)

// Providers have more ways to refuse a refresh than we can list, and use the same words for
// a dead grant, a wrong secret and a throttle. So only a clear refusal is Dead. Any other answer
// is Doubtful, and package grant learns what it meant from what else the provider does.
//
// No pattern below need be complete. An answer that they miss is only doubted, which destroys nothing.
var (
	throttling = regexp.MustCompile(`(?i)limit|exceeded|too.?many|throttl|slow.?down|quota|try again|already being processed|expired authorization code`)
	aboutUs    = regexp.MustCompile(`(?i)client.?(id|secret|assertion|authentication|credentials)|invalid.client`)
	// busy is throttling that some say with invalid_grant: Salesforce, during another refresh of the grant.
	busy = regexp.MustCompile(`(?i)rate.?limit|too.?many requests|throttl|already being processed|expired authorization code`)
)

// refreshFailure judges the answer to a refresh that brought no token.
func refreshFailure(r reply, p preset) *Error {
	failure, words := r.failure(p.refusals), r.words()
	if failure.Dead && !busy.MatchString(words) {
		return failure
	}
	if r.outage() == nil && throttling.MatchString(words) {
		failure = &Error{Reason: reasonRateLimit, RetryAfter: r.retryAfter(), detail: "its answer reads like throttling"}
	}
	failure.Doubtful, failure.status = true, r.status
	namesClient := failure.Reason == reasonInvalidClient && r.fields().Text("error") != "unauthorized_client"
	failure.blamesClient = namesClient || aboutUs.MatchString(words)
	return failure
}

// Patience says how long a Doubtful failure must last, and how often it must be shown
// to be one grant's own, before we believe that. The likelier it is to pass, the longer.
func (e *Error) Patience() (lasts time.Duration, times int64) {
	switch {
	case e.Reason == reasonRateLimit, e.RetryAfter > 0, e.status > http.StatusInternalServerError:
		return time.Hour, 3
	case e.Reason == reasonServerError:
		return time.Minute, 2
	default:
		return 10 * time.Second, 1
	}
}

// words returns what a refusal says, in the fields that providers use for it.
func (r reply) words() string {
	fields := r.fields()
	return fields.Text("error") + " " + fields.Text("error_description") + " " + fields.Text("message")
}

// A ClientVerdict is what a provider makes of our credentials.
type ClientVerdict int

// The verdicts.
const (
	ClientUnknown ClientVerdict = iota // it fails, or its answer does not tell
	ClientAccepted
	ClientRefused
)

// CheckClient sends a refresh token that nobody was given. A provider checks the client
// first (RFC 6749, section 6), so one that goes on to refuse the token has accepted us.
func (p *Provider) CheckClient(ctx context.Context) (verdict ClientVerdict, err error) {
	req, err := p.tokenRequest(ctx, opCheck, url.Values{"grant_type": {"refresh_token"}, "refresh_token": {"coatcheck-checks-its-client"}})
	if err != nil {
		return ClientUnknown, err
	}
	err = p.call(ctx, req, func(r reply) *Error {
		failure := refreshFailure(r, p.preset)
		code := r.fields().Text("error")
		switch {
		case failure.Dead:
			verdict = ClientAccepted
		case failure.isOutage(), code == "", r.status > http.StatusForbidden:
		case code == "invalid_scope", code == "invalid_target": // it cannot have got these from the token
		case aboutUs.MatchString(r.words()), code == "unsupported_grant_type":
			verdict = ClientRefused
		// Unless it comes with a 401, unauthorized_client is said to a client that has authenticated (RFC 6749, section 5.2).
		case code == "unauthorized_client" && r.status == http.StatusBadRequest:
			verdict = ClientAccepted
		case failure.Reason == reasonInvalidClient:
			verdict = ClientRefused
		case r.status == http.StatusBadRequest:
			verdict = ClientAccepted
		}
		if verdict == ClientAccepted {
			return nil
		}
		return failure
	})
	return verdict, err
}

// health is what this process has seen of a provider's token endpoint.
type health struct {
	mu sync.Mutex
	// worked is when it last gave tokens.
	worked time.Time
	// failing is the last user whom it answered with a 5xx, and manyFailed when that was last another.
	failing    string
	manyFailed time.Time
	checked    time.Time
	accepted   bool
}

func (h *health) noteTokens() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.worked = time.Now()
}

// NoteFailure tells [Provider.IsWell] of a user's failed refresh.
func (p *Provider) NoteFailure(user string, failure *Error) {
	if failure.Reason != reasonServerError {
		return
	}
	h := &p.health
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.failing != "" && h.failing != user {
		h.manyFailed = time.Now()
	}
	h.failing = strings.Clone(user) // or it would keep its record in memory
}

const (
	// checkGap is the least time between checks of our client, and checkTimeout what one may take.
	checkGap     = 10 * time.Second
	checkTimeout = 3 * time.Second
	// recently is how old a sign of the provider's health may be.
	recently = time.Minute
)

// IsWell reports whether a doubtful failure, of a grant that has been failing for so
// long, is shown to be that grant's own: others get tokens, or our client is accepted.
func (p *Provider) IsWell(ctx context.Context, failure *Error, failingFor time.Duration) bool {
	h := &p.health
	h.mu.Lock()
	othersWork := time.Since(h.worked) < min(failingFor, recently)
	// A provider may refuse a made-up token at a glance, while its database is down or before it looks at our secret.
	manyFail := failure.Reason == reasonServerError && time.Since(h.manyFailed) < recently
	checkProves := !manyFail && !failure.blamesClient
	mustCheck := !othersWork && checkProves && time.Since(h.checked) >= checkGap
	if mustCheck {
		h.checked, h.accepted = time.Now(), false
	}
	accepted := h.accepted
	h.mu.Unlock()

	if mustCheck {
		ctx, cancel := context.WithTimeout(ctx, checkTimeout)
		defer cancel()
		verdict, _ := p.CheckClient(ctx) // its failure is an event
		accepted = verdict == ClientAccepted
		h.mu.Lock()
		h.accepted = accepted
		h.mu.Unlock()
	}
	weAreAccepted := checkProves && accepted
	return othersWork || weAreAccepted
}
