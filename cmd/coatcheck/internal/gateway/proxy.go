package gateway

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/mcp"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/policy"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve/httplimits"
	"github.com/coatcheck/coatcheck/internal/bridge"
	"github.com/coatcheck/coatcheck/internal/web/clientaddr"
	"github.com/coatcheck/coatcheck/internal/web/cookies"
	"github.com/coatcheck/coatcheck/internal/web/pages"
	"github.com/coatcheck/coatcheck/login"
	"github.com/coatcheck/coatcheck/provider"
	"github.com/coatcheck/coatcheck/vault"
)

// A proxiedRequest is what the proxy's hooks need to know of an admitted request.
type proxiedRequest struct {
	*decision
	in *http.Request
	// answer is the header of our answer.
	answer http.Header
	person *person // nil for a guest
	tokens *provider.Token
	// watched and stop are set by [Gateway.watch].
	watched context.Context
	stop    context.CancelFunc
}

type proxiedRequestKey struct{}

func proxiedRequestOf(r *http.Request) *proxiedRequest {
	return r.Context().Value(proxiedRequestKey{}).(*proxiedRequest) // forward is the proxy's only caller
}

// forwardPreflight lets a preflight through as a guest's.
func (g *Gateway) forwardPreflight(w http.ResponseWriter, r *http.Request, d *decision) {
	if d.Door.Token != "" {
		g.answerPreflight(w, r)
		return
	}
	d.Public, d.preflight = true, true
	g.forward(w, r)
}

// forward admits a request to its upstream, or refuses it.
func (g *Gateway) forward(w http.ResponseWriter, r *http.Request) {
	ctx := r.Context()
	p := &proxiedRequest{decision: decisionOf(r), in: r, answer: w.Header(), person: g.signedIn(ctx)}
	to := p.Door.To
	hasNoUpstream := to.URL == nil && to.Status == 0
	nowhere := hasNoUpstream || g.static() // all else has gone to the check
	switch {
	case nowhere && r.URL.Path == "/":
		pages.Redirect(w, http.StatusFound, g.ownURL("/account"))
	case nowhere, p.Door.MCP && p.call == nil: // the second is under our own prefix
		pages.Status(http.StatusNotFound).Refuse(w, r, http.StatusNotFound)
	case p.Refusal != nil:
		refuseAddress(w, r, p.Refusal, false)
	case p.person == nil && !p.Public:
		g.demandSignIn(w, r)
	case p.person != nil && !p.Admits(&p.person.Person):
		g.forbid(w, r)
	case g.isTooOld(ctx, p.decision):
		g.demandFreshSignIn(w, r, p.decision)
	case to.Status != 0:
		w.WriteHeader(to.Status)
	case r.Method == http.MethodTrace || r.Method == http.MethodConnect:
		// TRACE would echo the user's token to the browser.
		pages.Status(http.StatusMethodNotAllowed).Refuse(w, r, http.StatusMethodNotAllowed)
	default:
		if !p.Door.IsThirdParty() {
			tokens, err := g.tokens(ctx, p.person, p.decision)
			if err != nil {
				g.fail(w, r, p.decision, err)
				return
			}
			p.tokens = tokens
		}
		body, finish := httplimits.AllowUpload(w, r)
		defer finish()
		if isGRPC(r) { // a call can be a stream before it has any answer
			ctx = g.watch(p)
		}
		admitted := r.WithContext(context.WithValue(ctx, proxiedRequestKey{}, p))
		admitted.Body = body
		g.proxy.ServeHTTP(w, admitted)
	}
}

// fail answers an admitted request whose session or provider has failed it.
func (g *Gateway) fail(w http.ResponseWriter, r *http.Request, d *decision, err error) {
	if d.call != nil {
		d.call.Refuse(w, r, err)
	} else {
		g.Sessions.Error(w, r, err)
	}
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
	if p.Door.IsThirdParty() {
		out.Host = ""
		dropForged(out.Header, false)
		for _, name := range [...]string{"Cookie", "Authorization", "Origin", "Referer"} {
			delete(out.Header, name)
		}
		return
	}

	fromProxy := g.proxies.Sent(pr.In)
	dropForged(out.Header, fromProxy)
	cookies.Remove(out.Header, g.isOurCookie)
	if g.settings.PassIDToken || p.Door.MCP {
		delete(out.Header, "Authorization")
	}
	g.dropTemplated(out.Header, p.Route.Headers)
	if p.person != nil {
		g.identify(out.Header, &proxyNames, p.person, p.tokens)
		g.fill(p.in.Context(), out.Header, p.Route.Headers, p.person, p.tokens)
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
		identifyClient(out.Header, &proxyNames, p.call)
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
	p := proxiedRequestOf(r)
	if p.Door.MCP {
		return g.callServer(r, p.call)
	}
	if p.Door.Token == "" {
		return g.Transport.RoundTrip(r)
	}
	user := p.person.ID()
	if p.person.jwt == "" {
		user = g.Sessions.User(p.in.Context())
	}
	asUser := vault.Transport{Vault: g.Vault, User: user, Provider: p.Door.Token, Origins: []string{p.Door.Upstream}, Base: g.Transport}
	return asUser.RoundTrip(r)
}

func (g *Gateway) onResponse(res *http.Response) error {
	p := proxiedRequestOf(res.Request)
	switch {
	case p.Door.MCP:
		dropBrowserHeaders(res.Header)
	case p.Door.Token != "":
		disarm(res.Header)
	default:
		unshare(p.answer)
	}
	if location := res.Header.Get("Location"); location != "" {
		res.Header.Set("Location", p.Door.MapBack(location, &url.URL{Scheme: g.public.Scheme, Host: g.host(p.in)}, g.settings.Prefix))
	}
	if res.Header["Content-Type"] == nil && res.StatusCode != http.StatusSwitchingProtocols {
		p.answer["Content-Type"] = nil // or Go would guess one
	}
	if !p.Public {
		pages.KeepPrivate(res.Header, res.StatusCode)
	}
	events := strings.HasPrefix(strings.ToLower(res.Header.Get("Content-Type")), "text/event-stream")
	if res.StatusCode == http.StatusSwitchingProtocols || events || isGRPC(p.in) {
		g.closeWithSession(p, res.Body)
	}
	return nil
}

// watch returns a context that ends with the request, or when its session ends, its bearer token
// expires, or its user no longer meets the rules.
func (g *Gateway) watch(p *proxiedRequest) context.Context {
	switch {
	case p.watched != nil:
	case p.person == nil:
		p.watched, p.stop = context.WithCancel(p.in.Context()) //nolint:gosec // it ends with the request
	case p.person.jwt != "":
		p.watched, p.stop = context.WithDeadline(p.in.Context(), p.person.claimTime("exp")) //nolint:gosec // it ends with the request
	default:
		p.watched, p.stop = g.Sessions.Watch(context.WithValue(p.in.Context(), bridge.RouteKey{}, bridge.Recheck(func(ctx context.Context) error {
			if now := g.signedIn(ctx); now == nil || !g.latest.Load().stillAdmits(p.in, login.Account{Provider: now.Provider, Identity: now.claimed}) {
				return coatcheck.ErrEnded
			}
			return nil
		})))
	}
	return p.watched
}

// closeWithSession closes a stream when its watch ends, or the server stops.
func (g *Gateway) closeWithSession(p *proxiedRequest, stream io.Closer) {
	ctx := g.watch(p)
	unregister := context.AfterFunc(g.Draining, p.stop)
	context.AfterFunc(ctx, func() {
		unregister()
		_ = stream.Close()
	})
}

func (g *Gateway) stillAdmits(r *http.Request, a login.Account) bool {
	p, d := g.person(a, ""), g.decide(r)
	return d.Refusal == nil && g.policy.Admits(&p.Person) && d.Admits(&p.Person)
}

func (g *Gateway) onError(w http.ResponseWriter, out *http.Request, err error) {
	p := proxiedRequestOf(out)
	r := p.in
	switch {
	case errors.Is(err, vault.ErrNotConnected), errors.Is(err, vault.ErrNeedsConsent):
		connect := g.ownURL("/connect/" + p.Door.Token)
		if g.canRedirect(r) {
			pages.Redirect(w, http.StatusFound, connect+"?rd="+url.QueryEscape(g.here(r)))
			return
		}
		pages.Message{Title: "Not connected", Text: "Connect " + p.Door.Token + " first, at " + connect}.Refuse(w, r, http.StatusConflict)
	case errors.Is(err, coatcheck.ErrUnavailable), mcp.IsRefusal(err):
		g.fail(w, r, p.decision, err)
	case out.Context().Err() != nil && r.Context().Err() == nil: // the watch has ended
		g.unauthorized(w, r)
	default:
		if r.Context().Err() == nil {
			g.warn(r.Context(), "upstream", fmt.Errorf("reaching %s: %w", p.Door.To.URL.Host, err))
		}
		pages.Status(http.StatusBadGateway).Refuse(w, r, http.StatusBadGateway)
	}
}

// A bufferPool spares the proxy 32 KiB of garbage for each request.
type bufferPool struct{ pool sync.Pool }

type buffer = [32 << 10]byte

func (b *bufferPool) Get() []byte {
	if reused, ok := b.pool.Get().(*buffer); ok {
		return reused[:]
	}
	return new(buffer)[:]
}

func (b *bufferPool) Put(used []byte) { b.pool.Put((*buffer)(used)) }
