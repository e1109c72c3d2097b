package gateway

import (
	"bytes"
	"errors"
	"io"
	"net"
	"net/http"
	"net/url"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/mcp"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/policy"
	"github.com/coatcheck/coatcheck/internal/web/origin"
	"github.com/coatcheck/coatcheck/login"
)

// This file joins MCP routes to package mcp, which admits their calls.

// newMCP gives each MCP route its resource. It returns nil if there is none.
func (g *Gateway) newMCP() *mcp.Server {
	var resources []*mcp.Resource
	g.resources = map[*policy.Route]*mcp.Resource{}
	for _, r := range g.policy.Routes {
		if !r.MCP {
			continue
		}
		address := url.URL{Scheme: g.public.Scheme, Host: g.public.Host, Path: r.Path}
		if r.Host != "" {
			address.Host = r.Host
			if port := g.public.Port(); port != "" {
				address.Host = net.JoinHostPort(r.Host, port)
			}
		}
		d := g.policy.AtMCPRoute(r, g.public.Host)
		g.resources[r] = mcp.NewResource(address, g.Providers[r.Token], func(a login.Account) bool { return d.Admits(&g.person(a, "").Person) })
		resources = append(resources, g.resources[r])
	}
	if resources == nil {
		return nil
	}
	return mcp.New(mcp.Config{
		Public: g.public, Prefix: g.settings.Prefix, Settings: g.settings.MCP, Resources: resources,
		Sessions: g.Sessions, Flows: g.Flows, Vault: g.Vault, Transport: g.Transport, Host: g.host,
	})
}

// newCall describes a request for u, on an MCP route.
func (g *Gateway) newCall(r *http.Request, d *decision, u *url.URL) *mcp.Call {
	call := &mcp.Call{Resource: g.resources[d.Door], Path: u.Path}
	if from := r.Header.Get("Origin"); from != "" && !g.fromTrustedOrigin(r) {
		call.ForeignOrigin = !origin.Matches(from, g.public) && !g.resources[d.Door].HasOrigin(from)
	}
	return call
}

// forwardMCP proxies a request on an MCP route, or refuses it.
func (g *Gateway) forwardMCP(w http.ResponseWriter, r *http.Request, d *decision) {
	switch {
	case d.Refusal != nil:
		refuseAddress(w, r, d.Refusal, false)
	case r.Method == http.MethodOptions && mcp.IsPreflight(r):
		mcp.AnswerPreflight(w, r)
	default:
		d.call = g.newCall(r, d, r.URL)
		g.mcp.Protect(w, r, d.call, func(r *http.Request) { g.forward(w, r) })
	}
}

var errTokenInCheck = errors.New("an mcp route with a token needs a check that browsers cannot reach: " +
	"proxy nothing, and have a --trusted-proxy ask the check's exact path")

// checkMCP answers a check about a request for original, on an MCP route. Answer applies the check's own rules.
func (g *Gateway) checkMCP(w http.ResponseWriter, r *http.Request, d *decision, original *url.URL, answer http.HandlerFunc) {
	switch {
	case d.IsOnly(http.MethodOptions) && mcp.IsPreflight(r):
		d.Public = true
		g.passCheck(w, r, nil, d)
	case d.Door.Token != "" && !g.mayGiveSecrets(r):
		g.warn(r.Context(), "check", errTokenInCheck)
		g.forbid(w, r)
	default:
		d.call = g.newCall(r, d, original)
		g.mcp.Protect(w, r, d.call, func(r *http.Request) { answer(w, r) })
	}
}

// identifyClient tells an MCP server which client calls, and gives it the user's token at the route's service.
func identifyClient(h http.Header, names *headerNames, call *mcp.Call) {
	h[names.client] = []string{headerText(call.ClientID)}
	if call.Token != "" {
		h["Authorization"] = []string{"Bearer " + call.Token.Reveal()}
	}
}

// maxReplay is the largest call that we hold, so as to send it again with a new token.
const maxReplay = 64 << 10

var errServerRefused = errors.New("the MCP server answered 401 to a client that we had admitted: it should need no credentials but those that we send")

// callServer sends an admitted call. A 401 from the server is never passed on: the
// client would take it for our word on its own token, and refresh in a loop.
func (g *Gateway) callServer(r *http.Request, call *mcp.Call) (*http.Response, error) {
	var body []byte
	replayable := call.Token != "" && r.ContentLength >= 0 && r.ContentLength <= maxReplay
	send := func() (*http.Response, error) {
		if body != nil {
			r = r.Clone(r.Context())
			r.Body = io.NopCloser(bytes.NewReader(body))
		}
		res, err := g.Transport.RoundTrip(r)
		if err == nil && res.StatusCode == http.StatusUnauthorized {
			_ = res.Body.Close()
			return nil, errServerRefused
		}
		return res, err
	}
	if replayable && r.Body != nil {
		body = make([]byte, r.ContentLength)
		if _, err := io.ReadFull(r.Body, body); err != nil {
			return nil, err
		}
	}
	res, err := send()
	if !errors.Is(err, errServerRefused) || call.Token == "" {
		return res, err
	}
	if err := call.ReplaceToken(r.Context()); err != nil {
		return nil, err
	}
	if !replayable {
		return nil, errServerRefused
	}
	r = r.Clone(r.Context())
	identifyClient(r.Header, &proxyNames, call)
	return send()
}
