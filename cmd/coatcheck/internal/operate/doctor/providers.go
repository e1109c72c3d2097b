package doctor

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve"
	"github.com/coatcheck/coatcheck/internal/oauth"
)

// A skewRecorder notes how far the servers that it reaches are from our clock,
// and what the last one's metadata says.
type skewRecorder struct {
	http.RoundTripper
	skew     atomic.Pointer[time.Duration]
	metadata metadata
}

// metadata is the part of a discovery document that only advice needs.
type metadata struct {
	Issuer string   `json:"issuer"` // empty if there was no discovery
	Scopes []string `json:"scopes_supported"`
	Claims []string `json:"claims_supported"`
}

func (c *skewRecorder) RoundTrip(r *http.Request) (*http.Response, error) {
	res, err := c.RoundTripper.RoundTrip(r)
	if err == nil && res.Header.Get("Age") == "" { // a cache's Date is old by design
		if date, err := http.ParseTime(res.Header.Get("Date")); err == nil {
			c.skew.Store(new(time.Since(date).Abs().Truncate(time.Second)))
		}
	}
	if err == nil {
		body, _ := io.ReadAll(io.LimitReader(res.Body, 1<<20+1)) // the provider package judges a reply that is cut short
		_ = res.Body.Close()
		res.Body = io.NopCloser(bytes.NewReader(body))
		_ = json.Unmarshal(body, &c.metadata)
	}
	return res, err
}

func (d *checker) providers(ctx context.Context) {
	transport, err := serve.NewTransport(d.s)
	if err != nil {
		return // the dry run has said so
	}
	defer transport.CloseIdleConnections()
	clock := &skewRecorder{RoundTripper: transport}
	providers, _ := serve.NewProviders(d.s, clock, nil) // likewise
	for _, name := range slices.Sorted(maps.Keys(providers)) {
		if providers[name].TakesKeys() {
			continue // we never call it
		}
		clock.skew.Store(nil)
		clock.metadata = metadata{}
		subject := "provider " + name
		call, cancel := context.WithTimeout(ctx, serve.DiscoveryTimeout)
		if err := providers[name].Discover(call); err != nil {
			d.add(Fail, subject, err.Error(), "check the issuer's URL and the network; for a private CA, set --provider-ca")
		} else {
			d.abilities(call, subject, providers[name])
			d.clock(subject, clock.skew.Load(), clock.metadata.Issuer != "")
			d.metadata(subject, providers[name], clock.metadata)
			d.client(call, subject, providers[name])
		}
		cancel()
	}
	d.sharedClients(ctx, providers)
}

// sharedClients fails two entries whose tokens would have each other's scopes.
func (d *checker) sharedClients(ctx context.Context, providers map[string]*oauth.Provider) {
	ctx, cancel := context.WithTimeout(ctx, serve.DiscoveryTimeout)
	defer cancel()
	names := slices.Sorted(maps.Keys(providers))
	for i, name := range names {
		for _, other := range names[i+1:] {
			if providers[name].SharesGrantWith(ctx, providers[other]) {
				d.add(Fail, "provider "+name, "it shares its client with "+other+", and there the tokens of both get the scopes of a user's first consent",
					"register another application at the provider, and give one of the two its client_id and client_secret")
			}
		}
	}
}

// abilities checks what discovery leaves open: that a sign-in can name its user, and that keys which were given are there.
func (d *checker) abilities(ctx context.Context, subject string, p *oauth.Provider) {
	settings := d.s.Providers[p.Name()]
	if err := p.CheckSignIn(); err != nil && settings.SignIn {
		d.add(Fail, subject, err.Error(), "set profile_url, or sign in with another provider")
	}
	if settings.KeysURL == "" {
		return
	}
	if err := p.FetchKeys(ctx); err != nil {
		d.add(Fail, subject, "its keys cannot be read, so no token can be checked: "+err.Error(), "check keys_url and the network; for a private CA, set --provider-ca")
	}
}

func (d *checker) clock(subject string, skew *time.Duration, discovered bool) {
	const fix = "run a time service, such as chrony, on both machines"
	switch {
	case skew == nil:
		d.add(OK, subject, "its settings are complete; its clock was not seen", "")
	case *skew > time.Minute:
		d.add(Fail, subject, fmt.Sprintf("its clock is %v from ours, so its ID tokens can be refused", *skew), fix)
	case *skew > 10*time.Second:
		d.add(Warn, subject, fmt.Sprintf("its clock is %v from ours", *skew), fix)
	case !discovered:
		d.add(OK, subject, "it needs no discovery, and its clock agrees with ours", "")
	default:
		d.add(OK, subject, "discovery works, and its clock agrees with ours", "")
	}
}

func (d *checker) client(ctx context.Context, subject string, p *oauth.Provider) {
	// A preset with no issuer has not been reached yet, and a check of its settings needs no network.
	settings := d.s.Providers[p.Name()]
	presetOnly := !p.IsOIDC() && settings.Issuer+settings.TokenURL == ""
	if settings.OnlyVerifies() || presetOnly {
		return
	}
	if verdict, err := p.CheckClient(ctx); verdict == oauth.ClientRefused {
		d.add(Fail, subject, "it refuses our client id or secret, so nobody can sign in or refresh: "+err.Error(), "copy both from the provider again")
	}
}

// metadata gives the advice that follows from what a provider says of itself.
func (d *checker) metadata(subject string, p *oauth.Provider, m metadata) {
	settings := d.s.Providers[p.Name()]
	if settings.OnlyVerifies() {
		return
	}
	asked := strings.Join(slices.Concat(settings.Scopes, settings.AuthParams), " ")
	// A provider that lists its scopes may refuse any other, as Cognito does.
	offered := len(m.Scopes) == 0 || slices.Contains(m.Scopes, "offline_access")
	authorizes := settings.Issuer != "" || settings.AuthURL != ""
	asks := strings.Contains(asked, "offline") || p.AddsOffline()
	if settings.Preset == "" && authorizes && offered && !asks {
		d.add(Warn, subject, "offline access is not asked for; with no refresh token, a session or a connection ends with its access token", p.OfflineHint())
	}
	if !settings.SignIn || settings.TrustEmail || settings.AssumeVerified || !d.rulesGoByAddress() {
		return
	}
	const fix = "if users cannot choose their addresses there, set --trust-email (trust_email)"
	isPlainOIDC := settings.Preset == "" && m.Issuer != ""
	goesByClaim := isPlainOIDC || strings.EqualFold(settings.Preset, "entra")
	switch {
	case settings.EmailClaim != "" && settings.EmailClaim != "email":
		d.add(Warn, subject, "email_verified does not speak of the claim "+settings.EmailClaim+", so rules by address may refuse everyone", fix)
	case strings.EqualFold(settings.Preset, "authentik"):
		d.add(Warn, subject, "since 2025.10, Authentik's default email mapping calls every address unverified; with it, rules by address refuse everyone", fix)
	case goesByClaim && !slices.Contains(m.Claims, "email_verified"):
		d.add(Warn, subject, "its metadata does not list the claim email_verified; without it, rules by address refuse everyone", fix)
	}
}

func (d *checker) rulesGoByAddress() bool {
	rules := slices.Concat(d.s.Allow, d.s.Require)
	for _, route := range d.s.Routes {
		rules = append(rules, route.Allow...)
	}
	return slices.ContainsFunc(rules, func(rule string) bool {
		kind, _, _ := strings.Cut(strings.ToLower(rule), ":")
		return strings.Contains(rule, "@") && kind != "group" && kind != "user"
	})
}

func (d *checker) tenants() {
	for _, name := range slices.Sorted(maps.Keys(d.s.Providers)) {
		if d.s.Providers[name].TrustsNoTenant() {
			d.add(Warn, "provider "+name, "it serves many tenants and none is listed, so trust_email counts for nobody",
				"list your tenants' ids under trusted_tenants, or set url to your own tenant")
		}
	}
}
