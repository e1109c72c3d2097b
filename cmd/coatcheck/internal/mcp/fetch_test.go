package mcp

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/internal/record"
)

// Nothing is dialled here: the guard is tested as a function.
func TestOnlyPublicAddressesPassTheGuard(t *testing.T) {
	const refused = "0.0.0.0 0.1.2.3 10.0.0.1 100.100.100.200 127.0.0.1 127.9.9.9 168.63.129.16 169.254.169.254 172.16.0.1 192.0.0.192 192.168.1.1 " +
		"198.18.0.1 224.0.0.1 255.255.255.255 :: ::1 ::7f00:1 ::ffff:10.0.0.1 64:ff9b::a00:1 2001::1 2002:a00:1:: fc00::1 fd00:ec2::254 fe80::1%eth0 fec0::1 ff02::1"
	for want, addresses := range map[bool]string{false: refused, true: "1.1.1.1 100.128.0.1 172.32.0.1 ::ffff:8.8.8.8 2606:4700::1111"} {
		for text := range strings.FieldsSeq(addresses) {
			address := netip.AddrPortFrom(netip.MustParseAddr(text), 443).String()
			if passed := refuseNonPublic("tcp", address, nil) == nil; passed != want {
				t.Errorf("%s: passed is %v", text, passed)
			}
		}
	}
}

func TestANameThatLeadsToLoopbackIsNotDialled(t *testing.T) {
	server := httptest.NewTLSServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("the server was reached") }))
	defer server.Close()
	for _, address := range []string{server.URL, strings.Replace(server.URL, "127.0.0.1", "localhost", 1)} {
		if _, err := newFetcher(nil).get(t.Context(), address+"/client.json", notNamed, cacheTime); err == nil || !strings.Contains(err.Error(), "not at a public address") {
			t.Errorf("%s: got %v", address, err)
		}
	}
}

type transportFunc func(*http.Request) (*http.Response, error)

func (f transportFunc) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

func TestFetchesAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		begun := make(chan struct{}, 2*maxFetches)
		f := newFetcher(transportFunc(func(r *http.Request) (*http.Response, error) {
			begun <- struct{}{}
			<-r.Context().Done()
			return nil, r.Context().Err()
		}))
		failures := make(chan error)
		for i := range cap(begun) {
			go func() {
				_, err := f.get(t.Context(), fmt.Sprintf("https://slow%d.example/c", i), addressNamed, cacheTime)
				failures <- err
			}()
		}
		for range cap(begun) {
			if err := <-failures; !errors.Is(err, record.ErrUnavailable) {
				t.Errorf("got %v", err)
			}
		}
		if len(begun) != maxFetches {
			t.Errorf("%d fetches began", len(begun))
		}
	})
}

func TestOneSlowHostStopsNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var hanging atomic.Int32
		f := newFetcher(transportFunc(func(r *http.Request) (*http.Response, error) {
			if r.URL.Host == "quick.example" {
				return answerOf(http.StatusOK, "{}"), nil
			}
			hanging.Add(1)
			<-r.Context().Done()
			return nil, r.Context().Err()
		}))
		var all sync.WaitGroup
		for i := range maxFetches {
			all.Go(func() { _, _ = f.get(t.Context(), fmt.Sprint("https://slow.example/", i), addressNamed, cacheTime) })
		}
		synctest.Wait()
		if _, err := f.get(t.Context(), "https://quick.example/c", addressNamed, cacheTime); err != nil || hanging.Load() != maxFetchesPerHost {
			t.Errorf("got %v, while %d hang", err, hanging.Load())
		}
		all.Wait()
	})
}

func answerOf(status int, body string) *http.Response {
	return &http.Response{StatusCode: status, Body: io.NopCloser(strings.NewReader(body))}
}

func TestWhatAFetcherRemembers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var answer *http.Response
		f := newFetcher(transportFunc(func(*http.Request) (*http.Response, error) {
			given := answer
			answer = nil
			return given, nil
		}))
		for i, step := range []struct {
			after      time.Duration
			path       string
			status     int
			body, want string
			fetches    bool
		}{
			{0, "/a", 503, "", outage, true},
			{0, "/a", 200, "1", outage, false},
			{failureTime, "/a", 200, "1", "1", true},
			{cacheTime, "/a", 503, "", "1", true},
			{0, "/a", 200, "2", "1", false},
			{failureTime, "/a", 403, "", "1", true},
			{failureTime, "/a", 200, "<html>", "1", true},
			{failureTime, "/a", 429, "", "1", true},
			{0, "/b", 200, "2", outage, false},
			{lastGoodTime, "/a", 503, "", outage, true},
			{failureTime, "/a", 200, "2", "2", true},
			{cacheTime, "/a", 404, "", invalidClient, true},
			{0, "/a", 200, "3", invalidClient, false},
			{failureTime, "/a", 503, "", outage, true},
		} {
			time.Sleep(step.after)
			answer = answerOf(step.status, step.body)
			body, err := f.get(t.Context(), "https://a.example"+step.path, addressNamed, cacheTime)
			if got := string(body) + codeOf(err); got != step.want || step.fetches != (answer == nil) {
				t.Errorf("step %d: got %q, and fetched is %v", i, got, answer == nil)
			}
		}
	})
}

// The proxy, the host behind it and every address here are one test's own, on loopback.
func TestOnlyANamedHostIsFetchedThroughTheProxy(t *testing.T) {
	host := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, `{"client_id": "https://%s/c"}`, r.Host)
	}))
	defer host.Close()
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		to, err := net.Dial("tcp", host.Listener.Addr().String())
		if err != nil {
			return
		}
		defer to.Close()
		from, _, err := http.NewResponseController(w).Hijack()
		if err != nil {
			return
		}
		defer from.Close()
		fmt.Fprint(from, "HTTP/1.1 200 OK\r\n\r\n")
		go func() { _, _ = io.Copy(to, from) }()
		_, _ = io.Copy(from, to)
	}))
	defer proxy.Close()
	for name, c := range map[string]struct {
		clients  []string
		hasProxy bool
		want     error
	}{
		"named":       {[]string{"127.0.0.1"}, true, nil},
		"no proxy":    {[]string{"127.0.0.1"}, false, errPrivateDocument},
		"not named":   {nil, true, errPrivateDocument},
		"by wildcard": {[]string{"*.0.0.1"}, true, errPrivateDocument},
	} {
		transport := host.Client().Transport.(*http.Transport).Clone()
		transport.DisableKeepAlives = true
		if c.hasProxy {
			transport.Proxy = http.ProxyURL(&url.URL{Scheme: "http", Host: proxy.Listener.Addr().String()})
		}
		s := &Server{config: Config{Settings: config.MCP{Clients: c.clients}}, fetcher: newFetcher(transport)}
		if _, err := s.findClient(t.Context(), host.URL+"/c"); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
