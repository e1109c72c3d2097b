package oauth

import (
	"context"
	"net/url"
)

// authorizationEndpoints returns where an authorization request goes, and whether it must be pushed first.
func (p *Provider) authorizationEndpoints(ctx context.Context) (e endpoints, push bool, err error) {
	// A preset knows the way, and waits for no discovery.
	mayLackOIDC := p.config.Issuer != "" && p.config.Preset == ""
	if p.stated.Auth != "" && p.stated.style != "" && !mayLackOIDC && !p.config.PushRequests && p.discovered.Load() == nil {
		return p.stated, false, nil
	}
	s, err := p.server(ctx)
	if err != nil {
		return endpoints{}, false, err
	}
	return s.endpoints, p.config.PushRequests || s.requiresPush, nil
}

// push sends an authorization request's parameters straight to the provider,
// and returns the short query that stands for them (RFC 9126).
func (p *Provider) push(ctx context.Context, e endpoints, query url.Values) (url.Values, error) {
	if e.Push == "" {
		return nil, p.fail(ctx, opPush, misconfigured("its metadata has no pushed_authorization_request_endpoint: turn pushed requests off (push_requests)"))
	}
	req, err := p.clientPost(ctx, opPush, e, e.Push, query)
	if err != nil {
		return nil, err
	}
	var reference string
	err = p.call(ctx, req, func(r reply) *Error {
		reference = r.fields().Text("request_uri")
		if !r.ok() || reference == "" {
			return r.failure(nil)
		}
		return nil
	})
	return url.Values{"client_id": {p.config.ClientID}, "request_uri": {reference}}, err
}
