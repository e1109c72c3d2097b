package oauth

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/coatcheck/coatcheck/internal/oauth/oauthjson"
	"github.com/coatcheck/coatcheck/secret"
)

const (
	assumedLifetime = time.Hour
	// A longer life is more likely a date, or in milliseconds. So it counts as not stated.
	maxLifetime = 2 * 365 * day
)

// Token is package provider's, which documents it.
type Token struct {
	Access, Refresh, ID secret.String
	Issued              time.Time
	Expires             time.Time
	RefreshExpires      time.Time
	Scopes              []string
	Extra               map[string]string
}

// IsEmpty reports whether t has neither an access token nor a refresh token.
func (t *Token) IsEmpty() bool { return t.Access == "" && t.Refresh == "" }

// Refresh trades a refresh token for new tokens, in exactly one POST. Store the
// result before checking its ID token with [Provider.VerifyIDToken]: the old
// refresh token may now be spent. If the result has no refresh token, the old
// one is still good.
func (p *Provider) Refresh(ctx context.Context, refreshToken secret.String) (Token, error) {
	return p.requestToken(ctx, opRefresh, url.Values{
		"grant_type":    {"refresh_token"},
		"refresh_token": {refreshToken.Reveal()},
	})
}

// requestToken does not use x/oauth2, which refuses a reply whose lifetime is a
// float, misreads JSON labelled text/plain, and quotes the body in its errors.
func (p *Provider) requestToken(ctx context.Context, op operation, form url.Values) (Token, error) {
	req, err := p.tokenRequest(ctx, op, form)
	if err != nil {
		return Token{}, err
	}
	var t Token
	err = p.call(ctx, req, func(r reply) (failure *Error) {
		t, failure = readToken(r, op, p.preset)
		if failure == nil {
			p.extraFromReply(&t, r, form)
		}
		return failure
	})
	if err == nil {
		p.health.noteTokens()
	}
	return t, err
}

func (p *Provider) tokenRequest(ctx context.Context, op operation, form url.Values) (request, error) {
	e, err := p.endpointsWith(ctx, p.stated.Token)
	if err != nil {
		return request{}, err
	}
	if resource := p.config.AuthParams["resource"]; resource != "" {
		form.Set("resource", resource) // RFC 8707, section 2.2
	}
	return p.clientPost(ctx, op, e, e.Token, form)
}

func readToken(r reply, op operation, p preset) (Token, *Error) {
	fields := r.fields()
	// Slack's first reply has the app's own token at the top, if any.
	if user := oauthjson.Parse(fields["authed_user"]); user.Text("access_token") != "" {
		fields = user
	}
	if !r.ok() || fields.Text("access_token") == "" {
		if r.ok() && fields.Text("id_token") != "" {
			return Token{}, misconfigured("it gave an ID token and no access token: at Azure AD B2C, add the client id as a scope (--scope)")
		}
		if op == opRefresh {
			return Token{}, refreshFailure(r, p)
		}
		return Token{}, r.failure(nil)
	}

	t := Token{
		Access:  secret.String(fields.Text("access_token")),
		Refresh: secret.String(fields.Text("refresh_token")),
		ID:      secret.String(fields.Text("id_token")),
		Issued:  r.sent,
		Scopes:  splitScopes(fields.List("scope")),
	}
	life := cmp.Or(lifetime(fields.Text("expires_in")), jwtLifetime(t.Access, r.sent))
	renewable := op == opRefresh || t.Refresh != ""
	if life == 0 && renewable {
		life = cmp.Or(p.accessLifetime, assumedLifetime)
	}
	if life > 0 {
		t.Expires = r.sent.Add(life)
	}
	if life := cmp.Or(lifetime(fields.Text("refresh_expires_in")), lifetime(fields.Text("refresh_token_expires_in"))); life > 0 {
		t.RefreshExpires = r.sent.Add(life)
	}
	return t, nil
}

// lifetime reads a number of seconds. It returns zero for one of no use.
func lifetime(text string) time.Duration {
	seconds, _ := strconv.ParseFloat(strings.TrimSpace(text), 64) // 0 for junk, ±Inf out of range
	if seconds >= 1 && seconds <= maxLifetime.Seconds() {
		return time.Duration(seconds) * time.Second
	}
	return 0
}

// jwtLifetime returns the time left to an access token that happens to be a
// JWT, or zero. It only schedules a refresh, so the signature does not matter.
func jwtLifetime(access secret.String, now time.Time) time.Duration {
	parsed, err := jwt.ParseSigned(access.Reveal(), []jose.SignatureAlgorithm{
		jose.RS256, jose.RS384, jose.RS512, jose.PS256, jose.PS384, jose.PS512,
		jose.ES256, jose.ES384, jose.ES512, jose.HS256, jose.HS384, jose.HS512, jose.EdDSA, "none",
	})
	var claims struct {
		Expiry *jwt.NumericDate `json:"exp"`
	}
	if err != nil || parsed.UnsafeClaimsWithoutVerification(&claims) != nil || claims.Expiry == nil {
		return 0
	}
	if left := claims.Expiry.Time().Sub(now); left <= maxLifetime {
		return max(left, 0)
	}
	return 0
}

// splitScopes accepts spaces, as the standard has it, and commas, as GitHub and
// Slack do.
func splitScopes(texts []string) []string {
	var scopes []string
	for _, text := range texts {
		scopes = append(scopes, strings.FieldsFunc(text, func(r rune) bool { return r == ' ' || r == ',' })...)
	}
	return scopes
}

// ReadReply reads a token reply that another client of p's has just received.
func (p *Provider) ReadReply(body []byte, now time.Time) (t Token, ok bool) {
	r := reply{status: http.StatusOK, body: body, sent: now}
	t, failure := readToken(r, opExchange, p.preset)
	if failure != nil {
		return Token{}, false
	}
	p.extraFromReply(&t, r, nil)
	return t, true
}
