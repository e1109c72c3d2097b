package oauth

import (
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"strings"
)

// A revokeStyle is a way to ask for a revocation.
type revokeStyle int

const (
	revokeByForm   revokeStyle = iota // RFC 7009
	revokeByQuery                     // ServiceNow
	revokeByDelete                    // GitHub
	revokeByBearer                    // Slack
)

// Revoke asks the provider to end t's grant. It returns nil if the grant had
// already ended, or the provider has no endpoint for this. See also
// [Provider.RevokeEndsAll].
func (p *Provider) Revoke(ctx context.Context, t Token) error {
	if t.IsEmpty() {
		return nil
	}
	e, err := p.endpointsWith(ctx, p.stated.Revoke)
	if err != nil || e.Revoke == "" {
		return err
	}
	req, err := p.revocation(ctx, e, t)
	if err != nil {
		return err
	}
	return p.call(ctx, req, func(r reply) *Error {
		return readRevocation(r, p.preset.revokeStyle)
	})
}

// MayRevoke reports false if the provider is known to have no endpoint for [Provider.Revoke].
func (p *Provider) MayRevoke() bool {
	if s := p.discovered.Load(); s != nil {
		return s.Revoke != ""
	}
	return p.IsOIDC() || p.stated.Revoke != ""
}

// Client is the same for providers that are one client to their server, whatever their names.
func (p *Provider) Client() string {
	if p.google {
		// It revokes for all the clients of a project, whose number starts their ids.
		project, _, _ := strings.Cut(p.config.ClientID, "-")
		return project
	}
	return p.config.ClientID + " " + cmp.Or(p.stated.Issuer, p.stated.Token)
}

func (p *Provider) revocation(ctx context.Context, e endpoints, t Token) (request, error) {
	// The refresh token stands for the whole grant.
	token := cmp.Or(t.Refresh, t.Access).Reveal()
	switch p.preset.revokeStyle {
	case revokeByQuery:
		return request{op: opRevoke, method: http.MethodGet, url: withQuery(e.Revoke, url.Values{"token": {token}})}, nil
	case revokeByDelete:
		body, _ := json.Marshal(map[string]string{"access_token": t.Access.Reveal()}) // strings always encode
		return request{
			op: opRevoke, method: http.MethodDelete, url: e.Revoke,
			authorization: basicAuth(p.config.ClientID, p.config.ClientSecret.Reveal()),
			contentType:   "application/json", body: string(body),
		}, nil
	case revokeByBearer:
		return request{op: opRevoke, method: http.MethodPost, url: e.Revoke, authorization: "Bearer " + token}, nil
	default:
		hint := "refresh_token"
		if t.Refresh == "" {
			hint = "access_token"
		}
		return p.clientPost(ctx, opRevoke, e, e.Revoke, url.Values{"token": {token}, "token_type_hint": {hint}})
	}
}

func readRevocation(r reply, style revokeStyle) *Error {
	switch code := r.fields().Text("error"); {
	case r.ok() && code == "":
		return nil
	case code == "invalid_token", style == revokeByDelete && r.status == http.StatusNotFound:
		return nil // already gone
	}
	if failure := r.failure(nil); !failure.Dead {
		return failure
	}
	return nil
}
