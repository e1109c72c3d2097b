package oauth

import (
	"cmp"
	"context"
	"maps"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"

	"github.com/coatcheck/coatcheck/secret"
)

// Authorization is package provider's, which documents it.
type Authorization struct {
	RedirectURL, State, Nonce string
	Verifier                  secret.String
	Connect                   bool
	MoreScopes                string
	Prompt                    Prompt
	MaxAge                    time.Duration
	// Offline is only for our own flows.
	Offline Offline
}

// AuthURL returns where to send the browser, for the code flow with PKCE. It
// first pushes the request, if the provider or the configuration asks for that.
func (p *Provider) AuthURL(ctx context.Context, a Authorization) (string, error) {
	e, push, err := p.authorizationEndpoints(ctx)
	if err != nil {
		return "", err
	}
	if e.Auth == "" {
		return "", p.fail(ctx, opAuthorize, misconfigured("it can only refresh tokens: set its authorization URL"))
	}
	query := url.Values{}
	if scopes := p.scopes(a); len(scopes) > 0 {
		query.Set(cmp.Or(p.preset.scopeParam, "scope"), strings.Join(scopes, cmp.Or(p.preset.scopeJoiner, " ")))
	}
	for _, params := range []map[string]string{p.preset.authParams, p.config.AuthParams} {
		for name, value := range params {
			query.Set(name, value)
		}
	}
	if a.Offline.hasConsent() && query.Get("prompt") == "" {
		query.Set("prompt", "consent")
	}
	p.addPrompt(query, a)
	query.Set("response_type", "code")
	query.Set("client_id", p.config.ClientID)
	query.Set("redirect_uri", a.RedirectURL)
	query.Set("state", a.State)
	if !p.config.InsecureSkipPKCE {
		query.Set("code_challenge", oauth2.S256ChallengeFromVerifier(a.Verifier.Reveal()))
		query.Set("code_challenge_method", "S256")
	}
	if p.IsOIDC() {
		query.Set("nonce", a.Nonce)
	}
	maps.DeleteFunc(query, func(_ string, values []string) bool { return values[0] == "" })
	if push {
		query, err = p.push(ctx, e, query)
		if err != nil {
			return "", err
		}
	}
	return withQuery(e.Auth, query), nil
}

// isFlowParam reports whether AuthURL sets the parameter itself.
func isFlowParam(name string) bool {
	switch name {
	case "response_type", "client_id", "redirect_uri", "state", "nonce", "code_challenge", "code_challenge_method":
		return true
	}
	return false
}

// IsOptional reports whether scope is among [Config.OptionalScopes].
func (p *Provider) IsOptional(scope string) bool {
	return slices.Contains(p.config.OptionalScopes, scope)
}

// MayAskFor reports whether a connection may ask for a scope: whether it is
// optional, or one that each connection asks for anyway.
func (p *Provider) MayAskFor(scope string) bool {
	return p.IsOptional(scope) || slices.Contains(p.ConnectScopes(), scope)
}

// ConnectScopes returns the scopes that every request to connect the provider asks for.
func (p *Provider) ConnectScopes() []string { return p.scopes(Authorization{Connect: true}) }

func (p *Provider) scopes(a Authorization) []string {
	scopes := splitScopes(p.config.Scopes)
	if len(scopes) == 0 {
		scopes = slices.Clone(p.preset.defaultScopes)
	}
	add := func(more ...string) {
		for _, scope := range more {
			if !slices.Contains(scopes, scope) {
				scopes = append(scopes, scope)
			}
		}
	}
	if p.IsOIDC() {
		if len(scopes) == 0 {
			add(oidc.ScopeOpenID, "email", "profile")
		}
		add(oidc.ScopeOpenID)
	}
	add(p.preset.alwaysScopes...)
	if a.Offline.hasScope() {
		add(oidc.ScopeOfflineAccess)
	}
	if a.Connect {
		add(p.preset.connectScopes...)
	}
	for scope := range strings.FieldsSeq(a.MoreScopes) {
		if slices.Contains(p.config.OptionalScopes, scope) {
			add(scope)
		}
	}
	return scopes
}

// Exchange finishes a, given the query that the browser came back with. It
// trades the code for tokens in exactly one POST; [Provider.Identify] then says
// whose they are.
func (p *Provider) Exchange(ctx context.Context, a Authorization, callback url.Values) (Token, error) {
	s, err := p.server(ctx)
	if err != nil {
		return Token{}, err
	}
	if failure := s.checkCallback(callback); failure != nil {
		return Token{}, p.fail(ctx, opAuthorize, failure)
	}
	form := url.Values{
		"grant_type":   {"authorization_code"},
		"code":         {callback.Get("code")},
		"redirect_uri": {a.RedirectURL},
	}
	if !p.config.InsecureSkipPKCE {
		form.Set("code_verifier", a.Verifier.Reveal())
	}
	t, err := p.requestToken(ctx, opExchange, form)
	if err == nil {
		p.extraFromCallback(&t, callback)
	}
	return t, err
}

func (s *server) checkCallback(callback url.Values) *Error {
	// RFC 9207: a code from another server must not be sent to this one.
	hasOneIssuer := s.Issuer != "" && !s.servesManyTenants()
	mustNameIt := s.namesItself || callback.Has("iss")
	if hasOneIssuer && mustNameIt && callback.Get("iss") != s.Issuer {
		return &Error{Reason: reasonBadReply, Dead: true, detail: "the callback does not name this provider as its issuer"}
	}
	if callback.Has("error") {
		failure := classifyCode(callback.Get("error"))
		if failure == nil || failure.Dead {
			failure = &Error{Reason: reasonAccessDenied, detail: "the provider did not authorize the user"}
		}
		failure.Dead = failure.Reason == reasonAccessDenied
		return failure
	}
	if callback.Get("code") == "" {
		return &Error{Reason: reasonBadReply, Dead: true, detail: "the callback has no code"}
	}
	return nil
}
