package mcp

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"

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
		if _, err := newFetcher(nil).get(t.Context(), address+"/client.json", false, cacheTime); err == nil || !strings.Contains(err.Error(), "not at a public address") {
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
				_, err := f.get(t.Context(), fmt.Sprint("https://slow.example/", i), true, cacheTime)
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
