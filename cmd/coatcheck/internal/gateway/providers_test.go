package gateway_test

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/provider/providertest"
)

func TestTheLogSaysWhyAUserIsRefused(t *testing.T) {
	s := newSite(t, "upstream: ${APP}\nallow: ['@example.com']\nrequire: ['group:ops']")
	for want, u := range map[string]providertest.User{
		"email_verified is missing or false: if users cannot choose their addresses at this provider, set --trust-email": {Email: "a@example.com", Groups: []string{"ops"}},
		`no --allow rule matches: the email is \"a@example.org\"`:                                                        {Email: "a@example.org", EmailVerified: true},
		`no --require rule matches: the email is \"a@example.com\", and the 1 groups are \"dev\"`:                        {Email: "a@example.com", EmailVerified: true, Groups: []string{"dev"}},
		"no address came (see --scope and --email-claim), and no groups came (see --scope and --groups-claim)":           {},
	} {
		s.signIn(u).Get(s.URL + "/x").Want(http.StatusUnauthorized)
		testserver.Await(t, "the log to say "+want, func() bool { return strings.Contains(s.logged(), want) })
	}
}

func TestARoutesMaxAge(t *testing.T) {
	t.Parallel()
	s := newSite(t, "upstream: ${APP}\ntrusted_proxy: [127.0.0.1]\nroutes: [{path: /pay/, max_age: 2s}]")
	user := s.signIn(alice)
	user.Get(s.URL + "/pay/x").Want(http.StatusOK)
	time.Sleep(3100 * time.Millisecond)
	user.Get(s.URL + "/x").Want(http.StatusOK)
	user.Get(s.URL + "/pay/x").Want(http.StatusUnauthorized)
	user.Get(s.URL + "/x/../pay/x").Want(http.StatusBadRequest)
	user.Get(s.URL + "/auth/check").Want(http.StatusForbidden) // it names no path
	check := user.Get(s.URL+"/auth/check", "X-Forwarded-Uri: /pay/x", testserver.PageLoad).Want(http.StatusUnauthorized)
	if location := check.Header.Get("Location"); !strings.HasSuffix(location, "pay%2Fx&max_age=2") {
		t.Errorf("the check leads to %q", location)
	}
	if got := seen(t, user.Visit(s.URL+"/pay/x?a=1")); got.URI != "/pay/x?a=1" {
		t.Errorf("after the new sign-in, the app got %s", got.URI)
	}
}
