package oauth

import (
	"bytes"
	"encoding/json"
	"fmt"
	"mime"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/internal/oauth/oauthjson"
)

// A Retry-After above maxRetryAfter is more likely a date or a slip, and counts as not stated.
const maxRetryAfter = time.Hour

// A reply is a provider's whole answer to one request.
type reply struct {
	status int
	header http.Header
	body   []byte
	sent   time.Time // when the request left, which no token in the reply predates
}

func (r reply) ok() bool { return r.status >= 200 && r.status < 300 }

// fields reads the body as JSON, whatever it is labelled, or else as a form.
// It returns nil for anything else.
func (r reply) fields() oauthjson.Object {
	body := bytes.TrimSpace(bytes.TrimPrefix(r.body, []byte("\uFEFF")))
	if bytes.HasPrefix(body, []byte("{")) {
		return oauthjson.Parse(body)
	}
	mediaType, _, _ := mime.ParseMediaType(r.header.Get("Content-Type"))
	if mediaType != formType && mediaType != "text/plain" {
		return nil
	}
	form, _ := url.ParseQuery(string(body)) // the well-formed pairs are enough
	fields := oauthjson.Object{}
	for name := range form {
		fields[name], _ = json.Marshal(form.Get(name)) // a string always encodes
	}
	return fields
}

// outage returns the failure that the status alone shows. Nothing in the body of
// such a reply is believed.
func (r reply) outage() *Error {
	var reason string
	switch {
	case r.status == http.StatusTooManyRequests:
		reason = reasonRateLimit
	case r.status >= 500:
		reason = reasonServerError
	default:
		return nil
	}
	return &Error{Reason: reason, RetryAfter: r.retryAfter(), detail: fmt.Sprintf("HTTP %d", r.status)}
}

// retryAfter reads the header of RFC 9110, section 10.2.3. A date is measured
// on the server's own clock, where the reply gives it.
func (r reply) retryAfter() time.Duration {
	value := r.header.Get("Retry-After")
	if seconds, err := strconv.ParseUint(value, 10, 32); err == nil {
		return believable(time.Duration(seconds) * time.Second)
	}
	until, err := http.ParseTime(value)
	if err != nil {
		return 0
	}
	now, err := http.ParseTime(r.header.Get("Date"))
	if err != nil {
		now = r.sent
	}
	return believable(until.Sub(now))
}

func believable(wait time.Duration) time.Duration {
	if wait < 0 || wait > maxRetryAfter {
		return 0
	}
	return wait
}

// A refusal is one provider's way to say that a refresh token is dead.
type refusal struct{ code, description string }

// failure classifies a reply that does not hold what was asked for. When in
// doubt it is not Dead: a wrong "later" costs a retry, a wrong "dead" a sign-in.
func (r reply) failure(refusals []refusal) *Error {
	if failure := r.outage(); failure != nil {
		return failure
	}
	fields := r.fields()
	code, description := fields.Text("error"), strings.ToLower(fields.Text("error_description"))
	for _, known := range refusals {
		if code == known.code && strings.Contains(description, known.description) {
			return &Error{
				Reason: reasonInvalidGrant, Dead: true,
				detail: fmt.Sprintf("the provider said %s (%s)", known.code, known.description),
			}
		}
	}
	failure := classifyCode(code)
	if failure == nil {
		failure = badReply(fmt.Sprintf("HTTP %d, with neither a result nor an error that we know", r.status))
	}
	if !failure.Dead {
		failure.RetryAfter = r.retryAfter()
	}
	return failure
}

// classifyCode returns what an OAuth error code means, or nil for an unknown
// one. Only a known code is safe to quote.
func classifyCode(code string) *Error {
	said := "the provider said " + code
	switch code {
	case "invalid_grant",
		"interaction_required", "consent_required", "login_required", // Entra, OpenID Connect
		"bad_refresh_token", "bad_verification_code", // GitHub
		"invalid_refresh_token", "token_revoked", "invalid_code", "code_already_used": // Slack
		return &Error{Reason: reasonInvalidGrant, Dead: true, detail: said}
	case "invalid_client", "unauthorized_client",
		"incorrect_client_credentials",           // GitHub
		"bad_client_secret", "invalid_client_id": // Slack
		return &Error{Reason: reasonInvalidClient, detail: said + ": check the client id, the secret, the auth style and the grants allowed"}
	case "invalid_request", "invalid_scope", "invalid_target", "unsupported_grant_type", "unsupported_response_type",
		"redirect_uri_mismatch", "bad_redirect_uri":
		return &Error{Reason: reasonInvalidRequest, detail: said + ": check the scopes, grants and redirect URL that are registered there"}
	case "access_denied":
		return &Error{Reason: reasonAccessDenied, detail: said}
	case "slow_down", "ratelimited":
		return &Error{Reason: reasonRateLimit, detail: said}
	case "server_error", "temporarily_unavailable":
		return &Error{Reason: reasonServerError, detail: said}
	}
	return nil
}
