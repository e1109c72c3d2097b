package mcp

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/sync/singleflight"

	"github.com/coatcheck/coatcheck/internal/record"
)

// Any stranger can name an address for us to fetch. These bound what that costs.
const (
	maxDocumentSize   = 64 << 10
	fetchTimeout      = 5 * time.Second
	maxFetches        = 128
	maxFetchesPerHost = 4
	cacheTime         = 5 * time.Minute
	// failureTime is how long a failure stands for the next attempts.
	failureTime = 10 * time.Second
	// lastGoodTime is how long a copy is used while its host is out of reach.
	lastGoodTime = 24 * time.Hour
	mostCached   = 256 // at most 16 MiB
)

// A naming is how much of an address the settings name, and so how far we go to fetch it.
type naming int

const (
	notNamed     naming = iota // directly, and only from a public IP address
	hostNamed                  // also through the proxy, if there is one
	addressNamed               // also from a private network
)

// A fetcher gets clients' documents and keys, and remembers them.
type fetcher struct {
	// guarded reaches public addresses only. trusted is for what the settings name.
	guarded, trusted http.RoundTripper
	flights          singleflight.Group
	// Failures are kept apart, since they cost a stranger nothing and would push the copies out.
	copies, failures *lru.Cache[string, fetched]

	mu sync.Mutex
	// running counts the fetches at each origin, and total is their sum.
	running map[string]int
	total   int
}

type fetched struct {
	body []byte
	err  error
	at   time.Time
}

// An unreachable is a failure that says nothing of the document itself.
type unreachable struct {
	host string
	// status is what the host answered, or 0.
	status int
	cause  error
}

func (u *unreachable) Error() string {
	return fmt.Sprintf("fetching a client's document from %s: %v", u.host, u.cause)
}

func outOfReach(u *url.URL, status int, cause error) error {
	return record.Unavailable(&unreachable{strings.ToLower(u.Hostname()), status, cause})
}

func newFetcher(trusted http.RoundTripper) *fetcher {
	// It uses no proxy, which would dial for us, unguarded.
	guarded := &http.Transport{
		DialContext: (&net.Dialer{Control: refuseNonPublic}).DialContext, DisableKeepAlives: true, MaxResponseHeaderBytes: maxDocumentSize,
		TLSHandshakeTimeout: fetchTimeout,
	}
	copies, _ := lru.New[string, fetched](mostCached) // it fails only for a size below 1
	failures, _ := lru.New[string, fetched](mostCached)
	return &fetcher{guarded: guarded, trusted: trusted, copies: copies, failures: failures, running: map[string]int{}}
}

// get returns the body at an https address, as of at most maxAge ago, or else the last good copy.
// Its error is an outage if the client's host may do better next time, and otherwise a refusal.
func (f *fetcher) get(ctx context.Context, address string, named naming, maxAge time.Duration) ([]byte, error) {
	u, err := url.Parse(address)
	if err != nil {
		return nil, refuse(invalidClient, "the address of its document is not valid")
	}
	key := fmt.Sprint(named, " ", address)
	known, _ := f.copies.Get(key)
	if time.Since(known.at) < maxAge {
		return known.body, nil
	}
	result, err, _ := f.flights.Do(key, func() (any, error) { return f.renew(context.WithoutCancel(ctx), key, u, named) })
	if errors.Is(err, record.ErrUnavailable) && time.Since(known.at) < lastGoodTime {
		return known.body, nil
	}
	body, _ := result.([]byte) // there is none with an error
	return body, err
}

// renew fetches u unless that has just failed, and remembers the result under key.
func (f *fetcher) renew(ctx context.Context, key string, u *url.URL, named naming) ([]byte, error) {
	host := originOf(u)
	for _, failed := range [...]string{key, host} {
		if last, _ := f.failures.Get(failed); time.Since(last.at) < failureTime {
			return nil, last.err
		}
	}
	if !f.begin(host) {
		return nil, outOfReach(u, 0, errors.New("too many fetches are waiting"))
	}
	defer f.end(host)

	body, err := download(ctx, f.transportFor(u, named), u)
	if err == nil && f.copies.Contains(key) && !json.Valid(withoutBOM(body)) { // such as a maintenance page
		body, err = nil, outOfReach(u, http.StatusOK, errors.New("its answer is no longer JSON"))
	}
	result := fetched{body, err, time.Now()}
	failure, isOutage := errors.AsType[*unreachable](err)
	switch {
	case err == nil:
		f.copies.Add(key, result)
	case !isOutage: // its publisher has withdrawn it
		f.copies.Remove(key)
		f.failures.Add(key, result)
	case failure.status == http.StatusTooManyRequests:
		f.failures.Add(host, result)
	default:
		f.failures.Add(key, result)
	}
	return body, err
}

func (f *fetcher) begin(host string) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.total == maxFetches || f.running[host] == maxFetchesPerHost {
		return false
	}
	f.total++
	f.running[host]++
	return true
}

func (f *fetcher) end(host string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.total--
	f.running[host]--
	if f.running[host] == 0 {
		delete(f.running, host)
	}
}

func (f *fetcher) transportFor(u *url.URL, named naming) http.RoundTripper {
	// With no proxy, the trusted transport would dial a path and a port of a stranger's choice, wherever the name leads.
	throughProxy := named == hostNamed && f.hasProxyFor(u)
	if named == addressNamed || throughProxy {
		return f.trusted
	}
	return f.guarded
}

func (f *fetcher) hasProxyFor(u *url.URL) bool {
	t, ok := f.trusted.(*http.Transport)
	if !ok || t.Proxy == nil {
		return false
	}
	proxy, err := t.Proxy(&http.Request{URL: u})
	return err == nil && proxy != nil
}

// download calls the transport itself, and so follows no redirect.
func download(ctx context.Context, transport http.RoundTripper, u *url.URL) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
	defer cancel()
	req := &http.Request{Method: http.MethodGet, URL: u, Header: http.Header{"Accept": {"application/json"}}}
	res, err := transport.RoundTrip(req.WithContext(ctx))
	if errors.Is(err, errNotPublic) {
		return nil, errPrivateDocument
	}
	if err != nil {
		return nil, outOfReach(u, 0, err)
	}
	defer res.Body.Close()
	body, err := io.ReadAll(io.LimitReader(res.Body, maxDocumentSize+1))
	// Hosts answer 403 to networks that they take for robots'.
	turnsUsAway := res.StatusCode == http.StatusForbidden || res.StatusCode == http.StatusTooManyRequests
	switch {
	case res.StatusCode >= http.StatusInternalServerError, turnsUsAway:
		return nil, outOfReach(u, res.StatusCode, fmt.Errorf("status %d", res.StatusCode))
	case res.StatusCode != http.StatusOK:
		return nil, refuse(invalidClient, fmt.Sprintf("%s answered with status %d for its document, and we take only 200", u.Hostname(), res.StatusCode))
	case err != nil:
		return nil, outOfReach(u, 0, err)
	case len(body) > maxDocumentSize:
		return nil, refuse(invalidClient, "its document is over 64 KiB")
	}
	return body, nil
}

var errPrivateDocument = refuse(invalidClient, "its document is not at a public address, and mcp.clients in this site's settings lacks that whole address")
