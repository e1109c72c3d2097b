package mcp

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"syscall"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/sync/singleflight"

	"github.com/coatcheck/coatcheck/internal/record"
)

// Any stranger can name an address for us to fetch. These bound what that costs.
const (
	maxDocumentSize = 64 << 10
	fetchTimeout    = 5 * time.Second
	maxFetches      = 32
	cacheTime       = 5 * time.Minute
	mostCached      = 256 // at most 16 MiB
)

// A fetcher gets clients' documents and keys, and remembers them briefly.
type fetcher struct {
	// guarded reaches public addresses only. trusted is for what the settings name.
	guarded, trusted http.RoundTripper
	slots            chan struct{}
	flights          singleflight.Group
	cache            *lru.Cache[string, fetched]
}

type fetched struct {
	body []byte
	at   time.Time
}

func newFetcher(trusted http.RoundTripper) *fetcher {
	// It uses no proxy, which would dial for us, unguarded.
	guarded := &http.Transport{
		DialContext: (&net.Dialer{Control: refuseNonPublic}).DialContext, DisableKeepAlives: true, MaxResponseHeaderBytes: maxDocumentSize,
		TLSHandshakeTimeout: fetchTimeout,
	}
	cache, _ := lru.New[string, fetched](mostCached) // it fails only for a size below 1
	return &fetcher{guarded: guarded, trusted: trusted, slots: make(chan struct{}, maxFetches), cache: cache}
}

// get returns the body at an https address, as of at most maxAge ago. Its error is
// an outage if the client's host may do better next time, and otherwise a refusal.
func (f *fetcher) get(ctx context.Context, address string, isTrusted bool, maxAge time.Duration) ([]byte, error) {
	key, transport := "guarded "+address, f.guarded
	if isTrusted {
		key, transport = "trusted "+address, f.trusted
	}
	if known, _ := f.cache.Get(key); time.Since(known.at) < maxAge {
		return known.body, nil
	}
	result, err, _ := f.flights.Do(key, func() (any, error) {
		select {
		case f.slots <- struct{}{}:
			defer func() { <-f.slots }()
		default:
			return nil, record.Unavailable(errors.New("too many client documents are being fetched"))
		}
		body, err := download(context.WithoutCancel(ctx), transport, address)
		if err == nil {
			f.cache.Add(key, fetched{body, time.Now()})
		}
		return body, err
	})
	body, _ := result.([]byte) // there is none with an error
	return body, err
}

// download calls the transport itself, and so follows no redirect.
func download(ctx context.Context, transport http.RoundTripper, address string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil) //nolint:gosec // the guarded transport checks where it leads
	if err != nil {
		return nil, refuse(invalidClient, "the address of its document is not valid")
	}
	req.Header.Set("Accept", "application/json")
	res, err := transport.RoundTrip(req)
	if errors.Is(err, errNotPublic) {
		return nil, refuse(invalidClient, "its document is not at a public address, and this site's mcp settings do not name it")
	}
	if err != nil {
		return nil, record.Unavailable(fmt.Errorf("fetching a client's document from %s: %w", req.URL.Host, err))
	}
	defer res.Body.Close()
	body, err := io.ReadAll(io.LimitReader(res.Body, maxDocumentSize+1))
	switch {
	case res.StatusCode >= http.StatusInternalServerError, res.StatusCode == http.StatusTooManyRequests:
		return nil, record.Unavailable(fmt.Errorf("fetching a client's document from %s: status %d", req.URL.Host, res.StatusCode))
	case res.StatusCode != http.StatusOK:
		return nil, refuse(invalidClient, fmt.Sprintf("the address of its document answered with status %d, and we take only 200", res.StatusCode))
	case err != nil:
		return nil, record.Unavailable(fmt.Errorf("reading a client's document from %s: %w", req.URL.Host, err))
	case len(body) > maxDocumentSize:
		return nil, refuse(invalidClient, "its document is over 64 KiB")
	}
	return body, nil
}

var errNotPublic = errors.New("the address is not a public one")

// refuseNonPublic sees the very address that is about to be dialled, so no answer from DNS can get past it.
func refuseNonPublic(_, address string, _ syscall.RawConn) error {
	if a, err := netip.ParseAddrPort(address); err != nil || !isPublic(a.Addr()) {
		return errNotPublic
	}
	return nil
}

var (
	globalIPv6 = netip.MustParsePrefix("2000::/3")
	// reserved has the blocks in IANA's special-purpose registries that [netip.Addr] takes for
	// global, those that wrap an IPv4 address, and the address of Azure's own services.
	reserved = []netip.Prefix{
		netip.MustParsePrefix("0.0.0.0/8"), netip.MustParsePrefix("100.64.0.0/10"), netip.MustParsePrefix("168.63.129.16/32"),
		netip.MustParsePrefix("192.0.0.0/24"), netip.MustParsePrefix("192.0.2.0/24"), netip.MustParsePrefix("192.88.99.0/24"),
		netip.MustParsePrefix("198.18.0.0/15"), netip.MustParsePrefix("198.51.100.0/24"), netip.MustParsePrefix("203.0.113.0/24"),
		netip.MustParsePrefix("240.0.0.0/4"),
		netip.MustParsePrefix("2001::/23"), netip.MustParsePrefix("2001:db8::/32"), netip.MustParsePrefix("2002::/16"), netip.MustParsePrefix("3fff::/20"),
	}
)

func isPublic(a netip.Addr) bool {
	a = a.Unmap()
	isReserved := slices.ContainsFunc(reserved, func(p netip.Prefix) bool { return p.Contains(a) })
	isAssigned := a.Is4() || globalIPv6.Contains(a)
	return isAssigned && a.IsGlobalUnicast() && !a.IsPrivate() && !isReserved
}
