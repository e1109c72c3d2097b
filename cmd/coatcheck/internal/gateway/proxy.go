package gateway

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"maps"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/mcp"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/mcp/jsonrpc"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/policy"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve/httplimits"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/servicetoken"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/clientaddr"
	"github.com/coatcheck/coatcheck/internal/web/cookies"
	"github.com/coatcheck/coatcheck/internal/web/cors"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// A proxiedRequest is what the proxy's hooks need to know of an admitted request.
type proxiedRequest struct {
	*visit
	in *http.Request
	// answer is the header of our answer.
	answer http.Header
	tokens oauth.Token
	// services is set on a token or MCP route.
	services *servicetoken.Set
	// exchange is set on an MCP route.
	exchange *mcp.Exchange
	// watched and stop are set by [Gateway.watch].
	watched context.Context
	stop    context.CancelFunc
}

type proxiedRequestKey struct{}

func proxiedRequestOf(r *http.Request) *proxiedRequest {
	return r.Context().Value(proxiedRequestKey{}).(*proxiedRequest) // forward is the proxy's only caller
}

func (g *Gateway) decide(r *http.Request) policy.Decision {
	return g.policy.Decide(policy.Request{Host: g.host(r), URL: r.URL, Methods: []string{r.Method}, Header: r.Header})
}

// serveProxy answers a request that is for no route of our own.
func (g *Gateway) serveProxy(w http.ResponseWriter, r *http.Request, v *visit) {
	v.Decision, v.host = g.decide(r), r.Host
	hasNoUpstream := v.Door.To.URL == nil && v.Door.To.Status == 0
	nowhere := hasNoUpstream || g.static() // all else has gone to the check
	switch {
	case nowhere && r.URL.Path == "/" && !v.Door.MCP:
		pages.Redirect(w, http.StatusFound, g.ownURL("/account"))
	case nowhere:
		pages.Status(http.StatusNotFound).Refuse(w, r, http.StatusNotFound)
	default:
		g.enter(w, r, v, g.forward)
	}
}

// forward sends an admitted request to its upstream.
func (g *Gateway) forward(w http.ResponseWriter, r *http.Request, v *visit) {
	switch {
	case v.preflight && v.Door.MCP:
		mcp.AnswerPreflight(w, r)
		return
	case v.preflight && v.Door.Tokens != nil: // there is no app to answer it
		cors.AnswerPreflight(w, r)
		return
	case v.Door.To.Status != 0:
		w.WriteHeader(v.Door.To.Status)
		return
	case r.Method == http.MethodTrace || r.Method == http.MethodConnect: // TRACE would echo the user's token to the browser
		pages.Status(http.StatusMethodNotAllowed).Refuse(w, r, http.StatusMethodNotAllowed)
		return
	}
	ctx, p := r.Context(), &proxiedRequest{visit: v, in: r, answer: w.Header()}
	var err error
	if !v.Door.IsThirdParty() {
		p.tokens, err = g.tokens(ctx, v)
	}
	if err == nil && v.Door.TakesPasses() {
		p.services, err = g.services.Borrow(ctx, v.who.Principal, v.Door)
	}
	if err != nil {
		g.refuse(w, r, v, err)
		return
	}
	body, finish := httplimits.AllowUpload(w, r)
	defer finish()
	if isGRPC(r) { // a call can be a stream before it has any answer
		ctx = g.watch(p)
	}
	admitted := r.WithContext(context.WithValue(ctx, proxiedRequestKey{}, p))
	admitted.Body = body
	if v.Door.MCP {
		p.exchange = v.call.Exchange(&v.who.Person)
		defer p.exchange.End(ctx)
		if !p.exchange.Screen(w, admitted) {
			return
		}
	}
	g.proxy.ServeHTTP(w, admitted)
}

func (g *Gateway) newProxy() *httputil.ReverseProxy {
	return &httputil.ReverseProxy{
		Rewrite:        g.rewrite,
		Transport:      roundTripper(g.roundTrip),
		ModifyResponse: g.onResponse,
		ErrorHandler:   g.onError,
		BufferPool:     new(bufferPool),
		ErrorLog:       log.New(io.Discard, "", 0), // it only tells of streams that were cut
	}
}

// rewrite runs after the headers named in Connection have gone, so a client
// cannot have ours dropped that way.
func (g *Gateway) rewrite(pr *httputil.ProxyRequest) {
	p, out := proxiedRequestOf(pr.In), pr.Out
	p.Door.To.Rewrite(out.URL)
	keepSpelling(out.URL)
	out.URL.RawQuery, out.Trailer = pr.In.URL.RawQuery, nil
	if isGRPC(pr.In) && pr.In.ProtoMajor == 2 && out.Body != nil {
		out.Body = interruptible(out.Context(), out.Body)
	}
	// After an upgrade to h2c, the client's requests would reach the app unchecked.
	if strings.ToLower(out.Header.Get("Upgrade")) != "websocket" {
		delete(out.Header, "Upgrade")
		delete(out.Header, "Connection")
	}
	if p.Door.TakesPasses() {
		p.services.AskForReadable(out.Header)
	}
	if p.Door.IsThirdParty() {
		out.Host = ""
		dropForged(out.Header, false)
		maps.DeleteFunc(out.Header, func(name string, _ []string) bool {
			return slices.Contains([]string{"Cookie", "Authorization", "Origin", "Referer"}, name) || p.Door.TokenHeaders.Have(name)
		})
		return
	}

	fromProxy := g.proxies.Sent(pr.In)
	dropForged(out.Header, fromProxy)
	cookies.Remove(out.Header, g.isOurCookie)
	if g.settings.PassIDToken || p.Door.MCP || passIn(pr.In) != "" {
		delete(out.Header, "Authorization")
	}
	g.dropTemplated(out.Header, p.Route.Headers)
	if p.who != nil {
		g.identify(out.Header, &proxyNames, p.visit, &p.tokens, true)
	}
	// The app must act on the host that chose the route, whichever header it reads.
	out.Host = g.host(pr.In)
	out.Header.Set("X-Forwarded-For", clientaddr.Text(g.proxies.Client(pr.In)))
	out.Header.Set("X-Forwarded-Host", out.Host)
	out.Header.Set("X-Forwarded-Proto", g.public.Scheme)
	if !g.settings.PassHostHeader {
		out.Host = ""
	}
	if p.Door.MCP {
		// MCP servers on loopback refuse any other host and origin, against DNS rebinding. We have checked the origin.
		out.Host = ""
		delete(out.Header, "Origin")
		delete(out.Header, "Cookie")
	}
}

// keepSpelling has u sent with its raw path. Go would encode it anew if it has a
// character such as |, and so also turn a %2F in it into a slash.
func keepSpelling(u *url.URL) {
	raw := policy.RawPath(u)
	switch {
	case raw == u.EscapedPath():
	case !strings.HasPrefix(raw, "//"):
		u.Opaque = raw
	default:
		// An opaque path like that would be sent as a host, so here we only spare the escapes.
		u.RawPath = strings.ReplaceAll((&url.URL{Path: raw}).EscapedPath(), "%25", "%")
	}
}

type roundTripper func(*http.Request) (*http.Response, error)

func (f roundTripper) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

func (g *Gateway) roundTrip(r *http.Request) (*http.Response, error) {
	switch p := proxiedRequestOf(r); {
	case p.Door.MCP:
		return p.exchange.Send(r, p.services)
	case p.Door.IsThirdParty():
		return p.services.Send(r, servicetoken.Sending{})
	default:
		return g.Transport.RoundTrip(r)
	}
}

func (g *Gateway) onResponse(res *http.Response) error {
	p := proxiedRequestOf(res.Request)
	switch {
	case p.Door.MCP:
		dropBrowserHeaders(res.Header)
	case p.Door.IsThirdParty():
		disarm(res.Header)
	default:
		cors.Unshare(p.answer)
	}
	g.mapAddresses(p, res.Header)
	if res.Header["Content-Type"] == nil && res.StatusCode != http.StatusSwitchingProtocols {
		p.answer["Content-Type"] = nil // or Go would guess one
	}
	if !p.Public {
		pages.KeepPrivate(res.Header, res.StatusCode)
	}
	if res.StatusCode == http.StatusSwitchingProtocols || jsonrpc.IsStream(res.Header) || isGRPC(p.in) {
		g.closeWhenRefused(p, res.Body)
	} else if body := res.Body; p.byPass && res.ContentLength < 0 { // an API's stream can be of any type
		context.AfterFunc(g.watch(p), func() { _ = body.Close() })
	}
	if !p.Door.TakesPasses() {
		return nil
	}
	if err := p.services.Conceal(res); err != nil || !p.Door.MCP {
		return err
	}
	return p.exchange.Review(res, func(address string) string { return g.mapBack(p, address) })
}

// linkTarget matches the address of each link in a Link header (RFC 8288, section 3).
var linkTarget = regexp.MustCompile(`(^|,)\s*<[^<>]*>`)

// mapBack has an address that p's upstream has named lead back through us.
func (g *Gateway) mapBack(p *proxiedRequest, address string) string {
	return p.Door.MapBack(address, &url.URL{Scheme: g.public.Scheme, Host: g.host(p.in)}, g.settings.Prefix)
}

// mapAddresses has the addresses in an answer's headers lead back through us.
func (g *Gateway) mapAddresses(p *proxiedRequest, h http.Header) {
	if location := h.Get("Location"); location != "" {
		h.Set("Location", g.mapBack(p, location))
	}
	if !p.Door.IsThirdParty() {
		return
	}
	for i, links := range h["Link"] { // APIs name their next page here
		h["Link"][i] = linkTarget.ReplaceAllStringFunc(links, func(match string) string {
			before, address, _ := strings.Cut(strings.TrimSuffix(match, ">"), "<")
			return before + "<" + g.mapBack(p, address) + ">"
		})
	}
}

func (g *Gateway) onError(w http.ResponseWriter, out *http.Request, err error) {
	p := proxiedRequestOf(out)
	r := p.in
	switch {
	case errors.Is(err, record.ErrUnavailable), errors.Is(err, session.ErrEnded), servicetoken.IsMissing(err), mcp.IsOtherSession(err):
		g.refuse(w, r, p.visit, err)
	case out.Context().Err() != nil && r.Context().Err() == nil: // the watch has ended
		g.unauthorized(w, r)
	default:
		if r.Context().Err() == nil {
			g.warn(r.Context(), "upstream", fmt.Errorf("reaching %s: %w", p.Door.To.URL.Host, err))
		}
		failure, ok := errors.AsType[*net.OpError](err)
		neverConnected := ok && failure.Op == "dial"
		badGateway(w, r, !neverConnected)
	}
}
