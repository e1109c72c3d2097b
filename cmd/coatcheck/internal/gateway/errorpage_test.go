package gateway_test

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

func TestA502InvitesNoSecondTryOfWhatTheAppMayHaveDone(t *testing.T) {
	app := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }))
	defer app.Close()
	s := newSite(t, "routes: [{path: /shop/, upstream: "+app.URL+"}]")
	user := s.signIn(alice)
	want := func(method string, tryAgain bool) {
		t.Helper()
		page := user.Do(method, s.URL+"/shop/pay", "", testserver.PageLoad, "Referer: "+s.URL+"/shop/cart?a=1").Want(http.StatusBadGateway).Body
		if strings.Contains(page, "Try again") != tryAgain || strings.Contains(page, "may have carried out") == tryAgain {
			t.Errorf("%s got %s", method, page)
		}
		if method != http.MethodGet && !strings.Contains(page, `href="/shop/cart?a=1"`) {
			t.Errorf("%s got no way back to the form: %s", method, page)
		}
	}
	want(http.MethodGet, true)
	want(http.MethodPost, false)
	want(http.MethodDelete, false)
	app.Close()
	want(http.MethodPost, true)
}
