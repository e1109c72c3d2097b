package oauth

import (
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/secret"
)

type transportFunc func(*http.Request) (*http.Response, error)

func (f transportFunc) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

// A stub is a server that gives one answer, and remembers what it was asked.
type stub struct {
	status int
	header http.Header
	body   string

	requests []*http.Request
	bodies   []string
}

func (s *stub) RoundTrip(r *http.Request) (*http.Response, error) {
	body, err := io.ReadAll(r.Body)
	s.requests, s.bodies = append(s.requests, r), append(s.bodies, string(body))
	return &http.Response{
		StatusCode: cmp.Or(s.status, 200), Header: s.header, Body: io.NopCloser(strings.NewReader(s.body)),
	}, err
}

// stubbed returns a provider whose calls all go to transport.
func stubbed(t *testing.T, c Config, transport http.RoundTripper) *Provider {
	t.Helper()
	c.Name, c.ClientID, c.ClientSecret = "test", "app", "s3cret"
	c.HTTPClient = &http.Client{Transport: transport}
	p, err := New(c, Extras{})
	if err != nil {
		t.Fatal(err)
	}
	return p
}

type eventLog map[event.Kind][]event.Event

func (l eventLog) add(_ context.Context, e event.Event) { l[e.Kind] = append(l[e.Kind], e) }

func asError(t *testing.T, err error) *Error {
	t.Helper()
	failure, ok := errors.AsType[*Error](err)
	if !ok {
		t.Fatalf("got %v, want an *Error", err)
	}
	return failure
}

type replyCase struct {
	preset   string
	exchange bool
	status   int
	header   string // lines of "Name: value"
	body     string // T stands for two tokens
	want     string
}

func replyCases() []replyCase {
	const (
		form = "Content-Type: application/x-www-form-urlencoded; charset=utf-8"
		html = "Content-Type: text/html"
		hour = "ok 1h0m0s refresh=r"
		ten  = "ok 10m0s refresh=r"
	)
	// A synctest bubble starts at 946684800.
	jwt := func(claims string) string {
		enc := base64.RawURLEncoding.EncodeToString
		return enc([]byte(`{"alg":"RS256"}`)) + "." + enc([]byte(claims)) + ".c2ln"
	}
	return []replyCase{
		{body: `{T,"expires_in":600}`, want: ten},
		{body: `{T,"expires_in":"600"}`, want: ten},
		{body: `{T,"expires_in":600.9}`, want: ten},
		{body: "\uFEFF {T,\"expires_in\":600}", want: ten},
		{body: `{T,"expires_in":null}`, want: hour},
		{body: `{T,"expires_in":0}`, want: hour},
		{body: `{T,"expires_in":-1}`, want: hour},
		{body: `{T,"expires_in":"x"}`, want: hour},
		{body: `{T,"expires_in":"NaN"}`, want: hour},
		{body: `{T,"expires_in":{},"scope":7,"id_token":[]}`, want: hour + " [7]"},
		{body: `{T}`, want: hour},
		{body: `{T}`, exchange: true, want: hour},
		{body: `{"access_token":"` + jwt(`{"exp":946685100}`) + `"}`, want: "ok 5m0s"},
		{body: `{"access_token":"` + jwt(`{"exp":946684000}`) + `"}`, want: "ok 1h0m0s"},
		{body: `{T,"expires_in":99999999999999999999}`, want: hour},
		{body: `{T,"expires_in":1798600000}`, want: hour}, // a date
		{body: `{T,"expires_in":300,"refresh_expires_in":1798600000}`, want: "ok 5m0s refresh=r"},
		{body: `{"access_token":"a","expires_in":600}`, want: "ok 10m0s"},
		{body: `{"access_token":"a"}`, exchange: true, want: "ok never"},
		{header: form, body: `access_token=a&expires_in=600&scope=repo%2Cgist`, want: "ok 10m0s [repo gist]"},
		{header: "Content-Type: text/plain", body: `{T,"expires_in":600}`, want: ten},
		{
			preset: "salesforce", body: `{T,"issued_at":"1700000000000","instance_url":"https://x.example","signature":"s"}`,
			want: "ok 15m0s refresh=r map[instance_url:https://x.example]",
		},
		{preset: "keycloak", body: `{T,"expires_in":300,"refresh_expires_in":0}`, want: "ok 5m0s refresh=r"},
		{body: `{T,"expires_in":300,"refresh_expires_in":900}`, want: "ok 5m0s refresh=r for 15m0s"},
		{body: `{T,"expires_in":300,"refresh_token_expires_in":900}`, want: "ok 5m0s refresh=r for 15m0s"},
		{preset: "slack", exchange: true, body: `{"ok":true,"authed_user":{T,"expires_in":600}}`, want: ten},
		{preset: "slack", exchange: true, body: `{"access_token":"bot","authed_user":{T,"expires_in":600}}`, want: ten},

		{status: 400, body: `{"error":"invalid_grant"}`, want: "dead invalid_grant"},
		{status: 400, exchange: true, body: `{"error":"invalid_grant","error_description":"expired authorization code"}`, want: "dead invalid_grant"},
		{preset: "atlassian", status: 403, body: `{"error":"invalid_grant"}`, want: "dead invalid_grant"},
		{preset: "auth0", status: 403, body: `{"error":"invalid_grant"}`, want: "dead invalid_grant"},
		{preset: "github", body: `{"error":"bad_refresh_token"}`, want: "dead invalid_grant"},
		{preset: "github", header: form, body: `error=bad_refresh_token`, want: "dead invalid_grant"},
		{preset: "github", body: `{"error":"incorrect_client_credentials"}`, want: "later invalid_client, warns"},
		{preset: "slack", body: `{"ok":false,"error":"invalid_refresh_token"}`, want: "dead invalid_grant"},
		{preset: "slack", body: `{"ok":false,"error":"token_revoked"}`, want: "dead invalid_grant"},
		{preset: "slack", body: `{"ok":false,"error":"bad_client_secret"}`, want: "later invalid_client, warns"},
		{preset: "servicenow", status: 401, body: `{"error":"server_error","error_description":"access_denied"}`, want: "later server_error"},
		{status: 401, body: `{"error":"server_error","error_description":"access_denied"}`, want: "later server_error"},
		{preset: "atlassian", status: 403, body: `{"error":"unauthorized_client","error_description":"refresh_token is invalid"}`, want: "dead invalid_grant"},
		{preset: "atlassian", status: 403, body: `{"error":"unauthorized_client","error_description":"other"}`, want: "later invalid_client, warns"},
		{status: 403, body: `{"error":"unauthorized_client","error_description":"refresh_token is invalid"}`, want: "later invalid_client, warns"},
		{preset: "entra", status: 400, body: `{"error":"interaction_required"}`, want: "dead invalid_grant"},
		{preset: "salesforce", status: 400, body: `{"error":"invalid_grant","error_description":"expired authorization code"}`, want: "later rate_limit"},
		{status: 400, body: `{"error":"invalid_client"}`, want: "later invalid_client, warns"},
		{status: 401, body: `{"error":"invalid_client"}`, want: "later invalid_client, warns"},
		{status: 429, header: "Retry-After: 120", want: "later rate_limit in 2m0s"},
		{status: 429, header: "Retry-After: Thu, 01 Jan 2099 00:02:00 GMT\nDate: Thu, 01 Jan 2099 00:00:00 GMT", want: "later rate_limit in 2m0s"},
		{status: 429, header: "Retry-After: 999999", want: "later rate_limit"},
		{status: 429, want: "later rate_limit"},
		{status: 429, header: "Retry-After: soon", want: "later rate_limit"},
		{status: 429, header: "Retry-After: -5", want: "later rate_limit"},
		{status: 429, header: "Retry-After: Thu, 01 Jan 1998 00:00:00 GMT", want: "later rate_limit"},
		{status: 502, header: html, body: `<html>x</html>`, want: "later server_error"},
		{status: 500, body: `{"error":"invalid_grant"}`, want: "later server_error"},
		{header: html, body: `<html>x</html>`, want: "later bad_reply"},
		{header: html, body: `<a href="?x&error=invalid_grant&y">`, want: "later bad_reply"},
		{body: `{}`, want: "later bad_reply"},
		{body: `{T,"expires_in":6`, want: "later bad_reply"},
		{status: 307, header: "Location: https://id.example/elsewhere", want: "later bad_reply"},
		{status: 400, body: `{"error":"ECHO","error_description":"ECHO"}`, want: "later bad_reply"},
		{status: 400, body: `{"error":"invalid_request","error_description":"ECHO is invalid or has already been claimed by another client."}`, want: "later invalid_request, warns"},
		{status: 400, body: ``, want: "later bad_reply"},
		{status: 400, body: `<html>ECHO</html>`, want: "later bad_reply"},
		{status: 400, body: `{"error":"invalid_request","error_description":"ECHO: client_id is missing"}`, want: "later invalid_request, warns"},
		{status: 400, body: `{"error":"access_denied","error_description":"Rate limit exceeded"}`, want: "later rate_limit"},
		{status: 400, body: `{"error":"invalid_grant","error_description":"Too many requests"}`, want: "later rate_limit"},
		{status: 400, body: `{"error":"invalid_grant","error_description":"Sign in and try again"}`, want: "dead invalid_grant"},
		{status: 400, body: `{"error":"invalid_target"}`, want: "later invalid_request, warns"},
		{status: 400, body: `{"error":"temporarily_unavailable"}`, want: "later server_error"},
		{status: 400, body: `{"error":"invalid_grant","error_description":"Token request is already being processed"}`, want: "later rate_limit"},
		{status: 400, body: `{"error":"invalid_grant","error_description":"ECHO is spent"}`, want: "dead invalid_grant"},
	}
}

func (c replyCase) stub() *stub {
	s := &stub{status: c.status, header: http.Header{"Content-Type": {"application/json"}}}
	s.body = strings.Replace(c.body, "{T", `{"access_token":"a","refresh_token":"r"`, 1)
	for line := range strings.Lines(c.header) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), ": ")
		s.header.Set(name, value)
	}
	return s
}

func describeToken(t Token) string {
	text := "ok never"
	if !t.Expires.IsZero() {
		text = fmt.Sprint("ok ", t.Expires.Sub(t.Issued))
	}
	if t.Refresh != "" {
		text += " refresh=" + t.Refresh.Reveal()
	}
	if !t.RefreshExpires.IsZero() {
		text += fmt.Sprint(" for ", t.RefreshExpires.Sub(t.Issued))
	}
	if t.Scopes != nil {
		text += fmt.Sprint(" ", t.Scopes)
	}
	if t.Extra != nil {
		text += fmt.Sprint(" ", t.Extra)
	}
	return text
}

func describeError(e *Error) string {
	text := "later " + e.Reason
	if e.Dead {
		text = "dead " + e.Reason
	}
	if e.RetryAfter != 0 {
		text += fmt.Sprint(" in ", e.RetryAfter)
	}
	return text
}

func TestTokenReplies(t *testing.T) {
	for _, c := range replyCases() {
		t.Run(fmt.Sprintf("%s %d %.60s", c.preset, c.status, c.body), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				server, events := c.stub(), eventLog{}
				p := stubbed(t, Config{Preset: c.preset, TokenURL: "https://id.example/token", Events: events.add}, server)
				var token Token
				var err error
				if c.exchange {
					token, err = p.Exchange(t.Context(), Authorization{}, url.Values{"code": {"ECHO"}})
				} else {
					token, err = p.Refresh(t.Context(), "ECHO")
				}

				got := describeToken(token)
				if err != nil {
					got = describeError(asError(t, err))
				}
				if len(events[event.Warning]) > 0 {
					got += ", warns"
				}
				if got != c.want {
					t.Errorf("got %q, want %q", got, c.want)
				}
				if len(server.requests) != 1 {
					t.Errorf("sent %d requests, want 1", len(server.requests))
				}
				if calls := events[event.ProviderCall]; len(calls) != 1 || (calls[0].Err != nil) != strings.HasPrefix(got, "later") {
					t.Errorf("events = %v, want one call, failed only if it is to be tried again", calls)
				}
				if text := fmt.Sprintf("%v %#v %v", err, err, events); strings.Contains(text, "ECHO") {
					t.Errorf("the token shows in %s", text)
				}
			})
		})
	}
}

func FuzzTokenReply(f *testing.F) {
	for _, c := range replyCases() {
		s := c.stub()
		f.Add(cmp.Or(s.status, 200), s.header.Get("Content-Type"), s.header.Get("Retry-After"), s.body, c.preset)
	}
	f.Fuzz(func(t *testing.T, status int, contentType, retryAfter, body, preset string) {
		header := http.Header{"Content-Type": {contentType}, "Retry-After": {retryAfter}}
		r := reply{status: status, header: header, body: []byte(body), sent: time.Now()}
		token, failure := readToken(r, opRefresh, presets()[preset])
		if failure != nil {
			if failure.Dead && status >= 500 || failure.RetryAfter < 0 || failure.RetryAfter > maxRetryAfter {
				t.Errorf("HTTP %d gave %s", status, describeError(failure))
			}
			return
		}
		if life := token.Expires.Sub(token.Issued); token.Access == "" || life <= 0 || life > maxLifetime {
			t.Errorf("accepted an empty token, or a lifetime of %v", life)
		}
	})
}

func TestCredentialsGoInOneStyle(t *testing.T) {
	for _, c := range []struct{ style, secret, header, body string }{
		{"", "a&b", basicAuth("app", "a%26b"), "grant_type=refresh_token&refresh_token=r"},
		{"Body", "a&b", "", "client_id=app&client_secret=a%26b&grant_type=refresh_token&refresh_token=r"},
		{"basic", "", "", "client_id=app&grant_type=refresh_token&refresh_token=r"},
	} {
		server := &stub{body: `{"access_token":"a"}`}
		p := stubbed(t, Config{TokenURL: "https://id.example/token", AuthStyle: c.style}, server)
		p.config.ClientSecret = secret.String(c.secret)
		if _, err := p.Refresh(t.Context(), "r"); err != nil {
			t.Fatal(err)
		}
		sent := server.requests[0]
		if got := sent.Header.Get("Authorization"); got != c.header || server.bodies[0] != c.body {
			t.Errorf("style %q sent %q and %q", c.style, got, server.bodies[0])
		}
		if sent.GetBody != nil || sent.Header.Get("Accept") != "application/json" {
			t.Errorf("style %q: the request can be resent, or does not ask for JSON", c.style)
		}
	}
}

func TestHugeReply(t *testing.T) {
	server := &stub{body: `{"access_token":"` + strings.Repeat("a", maxReplySize) + `"}`}
	_, err := stubbed(t, Config{TokenURL: "https://id.example/token"}, server).Refresh(t.Context(), "r")
	if got := describeError(asError(t, err)); got != "later bad_reply" {
		t.Errorf("got %s", got)
	}
}
