package gateway_test

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

func TestTheOutagePageSuitsItsReader(t *testing.T) {
	s := newSite(t, "upstream: ${APP}")
	user := s.signIn(alice)
	s.store.Set(faultstore.Down)
	const comfort = "You have not been signed out"
	if page := user.Get(s.URL+"/x", testserver.PageLoad).Want(http.StatusServiceUnavailable); !strings.Contains(page.Body, comfort) {
		t.Errorf("a user is told %s", page.Body)
	}
	if page := s.guest.Get(s.URL+"/auth/link/x", testserver.PageLoad).Want(http.StatusServiceUnavailable); strings.Contains(page.Body, comfort) {
		t.Errorf("a guest is told %s", page.Body)
	}
	for referer, want := range map[string]string{s.URL + "/auth/account?rd=/x": "/auth/account?rd=/x", "": "/", s.URL + "//evil.example": "/"} {
		page := user.Post(s.URL+"/auth/disconnect/oidc", "", testserver.PageLoad, "Referer: "+referer).Want(http.StatusServiceUnavailable)
		if !strings.Contains(page.Body, `href="`+want+`">Try again`) {
			t.Errorf("from %q, a failed form offers %s", referer, page.Body)
		}
	}
}

func TestARoutesRefusalOffersAnotherAccount(t *testing.T) {
	s := newSite(t, "upstream: ${APP}\ntrusted_proxy: [127.0.0.1]\nroutes: [{path: /admin/, allow: ['group:admins']}]")
	user := s.signIn(alice)
	for deep, page := range map[string]testserver.Reply{
		"/admin/x?y=1":         user.Get(s.URL+"/admin/x?y=1", testserver.PageLoad),
		s.URL + "/admin/x?y=1": user.Get(s.URL+"/auth/check", testserver.PageLoad, "X-Forwarded-Uri: /admin/x?y=1"),
	} {
		if !strings.Contains(page.Want(http.StatusForbidden).Body, "rd="+url.QueryEscape(deep)+"&amp;prompt=select_account") {
			t.Errorf("no way back to %s in %s", deep, page.Body)
		}
	}
}
