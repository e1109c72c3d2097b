package login_test

import (
	"fmt"
	"net/http"
	"net/url"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
)

// lastingTokens are those that need no refresh for a long time, or ever.
var lastingTokens = map[string]func(url.Values, object, object){
	"a month": func(_ url.Values, reply, _ object) { reply["expires_in"] = 30 * 24 * 3600 },
	"for ever, with no refresh token": func(_ url.Values, reply, _ object) {
		delete(reply, "expires_in")
		delete(reply, "refresh_token")
	},
}

// A lastingProvider's userinfo accepts a token however old it is.
type lastingProvider struct {
	group atomic.Value
	// status, unless it is zero, answers every call.
	status, userinfos atomic.Int64
}

func withLastingTokens(t *testing.T, test func(*testing.T, *replica, *lastingProvider, *browser)) {
	for name, token := range lastingTokens {
		t.Run(name, func(t *testing.T) {
			run(t, onlyAdmins, func(t *testing.T, r *replica) {
				p := new(lastingProvider)
				p.group.Store("admins")
				r.setGroups(0, "admins")
				rest := r.imitation(quirks{token: token})
				r.idp.Intercept(func(w http.ResponseWriter, req *http.Request, next http.Handler) {
					switch status := int(p.status.Load()); {
					case status != 0:
						w.WriteHeader(status)
					case req.URL.Path == "/userinfo":
						p.userinfos.Add(1)
						time.Sleep(time.Second / 10)
						fmt.Fprintf(w, `{"sub": "ann", "groups": [%q]}`, p.group.Load())
					default:
						rest(w, req, next)
					}
				})
				test(t, r, p, r.signedIn())
			})
		})
	}
}

func TestClaimsAreRenewedEachHourWhateverTheTokensLife(t *testing.T) {
	withLastingTokens(t, func(t *testing.T, r *replica, p *lastingProvider, b *browser) {
		r.setGroups(0, "staff")
		p.group.Store("staff")
		wantEqual(t, "status within the hour", r.stay(b, time.Hour-time.Minute), http.StatusOK)
		reads := r.store.Calls(faultstore.Get)
		r.wantStatus(b, "/", http.StatusOK)
		wantEqual(t, "reads of an ordinary request", r.store.Calls(faultstore.Get)-reads, 1)
		wantEqual(t, "status after it", r.stay(b, time.Minute), http.StatusForbidden)
	})
}

func TestReplicasRenewClaimsOnce(t *testing.T) {
	withLastingTokens(t, func(t *testing.T, r *replica, p *lastingProvider, b *browser) {
		r.stay(b, time.Hour-time.Minute)
		time.Sleep(time.Minute)
		before := p.userinfos.Load()
		var requests sync.WaitGroup
		for range 3 {
			other := r.newReplica()
			for range 5 {
				own := b.Copy()
				requests.Go(func() { other.wantStatus(own, "/", http.StatusOK) })
			}
		}
		requests.Wait()
		r.stay(b, time.Hour/2)
		wantEqual(t, "calls of userinfo", p.userinfos.Load()-before, 1)
		wantEqual(t, "reuses", r.idp.Reuses(), 0)
	})
}

func TestTheGraceOfALastingTokenStartsAtTheFirstFailure(t *testing.T) {
	withLastingTokens(t, func(t *testing.T, r *replica, p *lastingProvider, b *browser) {
		p.status.Store(http.StatusBadGateway)
		wantEqual(t, "status within the period", r.stay(b, time.Hour+grace-time.Minute), http.StatusOK)
		wantEqual(t, "status after it", r.stay(b, 2*time.Minute), http.StatusServiceUnavailable)
		p.status.Store(0)
		wantEqual(t, "status once the provider is back", r.stay(b, time.Minute), http.StatusOK)
	})
}

func TestUserinfoThatStopsNamingAUser(t *testing.T) {
	nameless := func(reply object) { clear(reply) }
	answers := func(status int) quirks { return quirks{status: map[string]int{"/userinfo": status}} }
	groupsOnlyThere := func(_ url.Values, _, claims object) { delete(claims, "groups") }
	for name, c := range map[string]struct {
		atFirst, later quirks
		want           int
	}{
		"200 without them":   {later: quirks{userinfo: nameless}, want: http.StatusUnauthorized},
		"200 with no JSON":   {later: answers(200), want: http.StatusUnauthorized},
		"200 with another":   {later: quirks{userinfo: func(reply object) { reply["sub"] = "bob" }}, want: http.StatusUnauthorized},
		"401":                {later: answers(401), want: http.StatusUnauthorized},
		"403":                {later: answers(403), want: http.StatusOK},
		"404":                {later: answers(404), want: http.StatusOK},
		"502":                {later: answers(502), want: http.StatusOK},
		"401 from the start": {atFirst: answers(401), later: answers(401), want: http.StatusOK},
		"200 from the start": {atFirst: answers(200), later: answers(200), want: http.StatusOK},
		"200, and it has the groups": {
			atFirst: quirks{token: groupsOnlyThere}, later: quirks{token: groupsOnlyThere, userinfo: nameless}, want: http.StatusUnauthorized,
		},
		"403, and it has the groups": {
			atFirst: quirks{token: groupsOnlyThere}, later: quirks{token: groupsOnlyThere, status: answers(403).status}, want: http.StatusServiceUnavailable,
		},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, onlyAdmins, func(t *testing.T, r *replica) {
				r.setGroups(0, "admins")
				r.imitate(c.atFirst)
				b := r.signedIn()
				r.imitate(c.later)
				wantEqual(t, "status within the grace period", r.stay(b, tokenLife+grace-time.Minute), http.StatusOK)
				wantEqual(t, "status after it", r.stay(b, 2*time.Minute), c.want)
				if c.want == http.StatusUnauthorized {
					r.imitate(answers(502))
					wantEqual(t, "status in a later outage", r.stay(b, 2*tokenLife), c.want)
				}
				r.imitate(quirks{})
				wantEqual(t, "status once it names them", r.stay(b, tokenLife), http.StatusOK)
			})
		})
	}
}
