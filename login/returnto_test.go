package login_test

import (
	"math/rand/v2"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/event"
)

func TestReturningToATrustedOrigin(t *testing.T) {
	run(t, setup{origins: []string{"https://spa.test", "http://localhost:5173"}}, func(t *testing.T, r *replica) {
		for rd, trusted := range map[string]bool{
			"https://spa.test": true, "https://SPA.test:443/a?b=c#d": true, "http://localhost:5173/": true,
			"http://spa.test/": false, "https://spa.test:8443/": false, "https://a.spa.test/": false, "https://spa.test.other.test/": false,
			"https://spa.test@other.test/": false, `https://other.test\@spa.test/`: false, "//spa.test/": false, "http://localhost/": false,
		} {
			b := newBrowser()
			in := r.open(b, r.begin(b, rd)).Header().Get("Location")
			out := r.post(b, "/auth/logout", url.Values{"rd": {rd}}).Header().Get("Location")
			if trusted {
				wantEqual(t, "the ways in and out", in+" "+out, rd+" "+rd)
			} else {
				wantEqual(t, "the ways in and out for "+rd, in+" "+out, "/ ")
			}
		}
	})
}

// deepLink returns an address of n bytes that compresses as badly as one can.
func deepLink(n int) string {
	random, link := rand.New(rand.NewPCG(1, 2)), []byte("/report?")
	for len(link) < n {
		link = append(link, byte('!'+random.IntN('~'-'!'+1)))
	}
	return string(link)
}

func TestALongReturnAddressIsKept(t *testing.T) {
	run(t, setup{cookie: coatcheck.Cookie{Name: strings.Repeat("n", 64)}}, func(t *testing.T, r *replica) {
		for _, n := range []int{1900, 1901, 2560, 3000} {
			b, rd := r.signedIn(), deepLink(n)
			callback := r.begin(b, rd)
			for name, value := range b.Cookies() {
				wantEqual(t, "a browser keeps the cookie", len(name)+len(value) <= 4096, true)
			}
			wantEqual(t, "the address", r.open(b, callback).Header().Get("Location"), rd)
		}
		wantEqual(t, "warnings", r.reasons(event.Warning), "")
	})
}

func TestPastTheLimitAReturnAddressKeepsItsPath(t *testing.T) {
	run(t, setup{}, func(t *testing.T, r *replica) {
		b := newBrowser()
		wantEqual(t, "the address", r.open(b, r.begin(b, deepLink(3001))).Header().Get("Location"), "/report")
		wantEqual(t, "warnings", r.reasons(event.Warning), "long_return_address")
		wantEqual(t, "the way to sign in", r.flows.LoginURL(deepLink(20_000)), publicURL+"/auth/login?rd=%2Freport")
	})
}

func TestFreshLoginURLAsksForMaxAgeAndReturns(t *testing.T) {
	for _, c := range []struct {
		returnTo string
		maxAge   time.Duration
		want     string
	}{
		{"", 5 * time.Minute, "max_age=300 /"},
		{"/pay?to=a&sum=1#ok", 5 * time.Minute, "max_age=300 /pay?to=a&sum=1#ok"},
		{"/pay", 0, "prompt=login /pay"},
		{"/pay", -time.Minute, "prompt=login /pay"},
	} {
		run(t, setup{}, func(t *testing.T, r *replica) {
			b := r.signedIn()
			got, trips := r.follow(b, r.open(b, r.flows.FreshLoginURL(c.returnTo, c.maxAge)))
			asked := "max_age=" + trips[0].Get("max_age")
			if trips[0].Has("prompt") {
				asked = "prompt=" + trips[0].Get("prompt")
			}
			wantEqual(t, "the demand, and where the user ends", asked+" "+got.Header().Get("Location"), c.want)
		})
	}
}

func TestOwnCookiesFollowSameSiteNone(t *testing.T) {
	run(t, setup{cookie: coatcheck.Cookie{SameSite: http.SameSiteNoneMode}}, func(t *testing.T, r *replica) {
		for _, got := range []response{r.open(newBrowser(), "/auth/login"), r.post(r.signedIn(), "/auth/logout", nil)} {
			wantEqual(t, "a cookie is set", got.Header().Get("Set-Cookie") != "", true)
			for _, line := range got.Header()["Set-Cookie"] {
				wantEqual(t, line, strings.HasSuffix(line, "; Secure; SameSite=None"), true)
			}
		}
	})
}
