package mcp

import (
	"errors"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/event"
)

const localCallback = "http://127.0.0.1:1455/cb"

// comeFrom takes a peer's address, and then after a space any X-Forwarded-For.
func (r *rig) comeFrom(way string) {
	peer, forwarded, _ := strings.Cut(way, " ")
	r.dress = func(req *http.Request) {
		req.RemoteAddr = peer
		if forwarded != "" {
			req.Header.Set("X-Forwarded-For", forwarded)
		}
	}
}

func (r *rig) startClient(redirect, way string) tokens {
	r.redirect = redirect
	r.agree()
	r.comeFrom(way)
	return r.wantRedeem("")
}

// wantLate sends a spent token. It wants the newest pair, or else an end for the given reason, and one line about that.
func (r *rig) wantLate(old, newest tokens, why error) {
	r.t.Helper()
	r.logged = nil
	kind := event.LateRefresh
	if why == nil {
		r.wantSame(r.wantRefresh("", old), newest)
		r.wantCall(http.StatusNoContent, newest.Access)
	} else {
		kind = event.Warning
		r.wantRefresh(invalidGrant, old)
	}
	r.wantEnded(why != nil)
	if len(r.logged) != 1 {
		r.t.Fatalf("the log has %+v", r.logged)
	}
	e := r.logged[0]
	if e.Kind != kind || !errors.Is(e.Err, why) || e.Client != r.clientID || e.User != "idp:alice" {
		r.t.Errorf("the log has %+v, want %s for %v", e, kind, why)
	}
	if why != nil && !strings.Contains(e.Err.Error(), `"Agent"`) {
		r.t.Errorf("the warning does not name the client: %v", e.Err)
	}
}

func TestWhoMaySendAnOldRefreshToken(t *testing.T) {
	const home, away, proxy = "203.0.113.7", "203.0.113.8", "10.9.0.1 "
	for name, c := range map[string]struct {
		host, redirect, replacer, sender string
		why                              error
	}{
		"a public address":                {"a.example", localCallback, home + ":1", home + ":2", nil},
		"IPv6":                            {"a.example", "http://[::1]/cb", "[2001:db8::1]:1", "[2001:db8::1]:2", nil},
		"one that trusted proxies give":   {"a.example", localCallback, proxy + "192.168.0.5", "10.9.0.2 192.168.0.5", nil},
		"any, if we are on loopback":      {"127.0.0.1:4180", localCallback, "127.0.0.1", "127.0.0.1", nil},
		"any, if we are on localhost":     {"localhost", localCallback, "172.17.0.1", "172.17.0.1", nil},
		"another address":                 {"a.example", localCallback, home, away, errOtherAddress},
		"another, on loopback":            {"localhost", localCallback, proxy + home, proxy + away, errOtherAddress},
		"one that names the first":        {"a.example", localCallback, proxy + home, proxy + home + ", " + away, errOtherAddress},
		"replaced from an unknown one":    {"a.example", localCallback, "10.0.0.1 " + home, home, errOtherAddress},
		"a private peer":                  {"a.example", localCallback, "192.168.0.5", "192.168.0.5", errUnknownAddress},
		"a silent proxy on our machine":   {"a.example", localCallback, "127.0.0.1", "127.0.0.1", errUnknownAddress},
		"a silent trusted proxy":          {"a.example", localCallback, proxy, proxy, errUnknownAddress},
		"a proxy behind a trusted one":    {"a.example", localCallback, proxy + home + ", 10.0.0.1", proxy + home + ", 10.0.0.1", errUnknownAddress},
		"a proxy that we do not trust":    {"a.example", localCallback, "10.0.0.1 " + home, "10.0.0.1 " + home, errUnknownAddress},
		"a hosted client":                 {"a.example", callback, home, home, errNotLocal},
		"a client with an app's redirect": {"localhost", "cursor://cb", home, home, errNotLocal},
	} {
		run(t, name, func(_ *testing.T, r *rig) {
			r.config.Public.Host = c.host
			first := r.startClient(c.redirect, c.replacer)
			second := r.wantRefresh("", first)
			time.Sleep(2 * reuseWindow)
			r.comeFrom(c.sender)
			r.wantLate(first, second, c.why)
		})
	}
}

func TestAnIdleProcess(t *testing.T) {
	run(t, "may be a day of refreshes behind", func(_ *testing.T, r *rig) {
		first := r.startClient(localCallback, "203.0.113.7")
		newest := first
		for range 24 {
			newest = r.wantRefresh("", newest)
			time.Sleep(time.Hour - time.Second)
		}
		r.wantLate(first, newest, nil)
		time.Sleep(time.Minute) // the repeat has not prolonged that
		r.wantLate(first, newest, errTooLate)
	})
	run(t, "is judged by who replaced its own token", func(_ *testing.T, r *rig) {
		first := r.startClient(localCallback, "203.0.113.7")
		second := r.wantRefresh("", first)
		r.comeFrom("192.168.0.5")
		newest := second
		for range 3 {
			time.Sleep(2 * tokenLifetime)
			newest = r.wantRefresh("", newest)
		}
		r.comeFrom("203.0.113.7")
		r.wantLate(first, newest, nil)
		r.wantLate(second, newest, errOtherAddress)
	})
	run(t, "costs a day of pairs and no more", func(t *testing.T, r *rig) {
		newest := r.startClient(localCallback, "203.0.113.7")
		for range 60 {
			time.Sleep(time.Hour)
			newest = r.wantRefresh("", newest)
		}
		c, err := r.sessions.inspect(t.Context(), r.key)
		r.must(err)
		if len(c.pairs) != 26 || len(c.replacers()) != 25 {
			t.Errorf("there are %d pairs and %d addresses", len(c.pairs), len(c.replacers()))
		}
	})
}
