package e2e

import (
	"fmt"
	"net"
	"net/http"
	"net/url"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// startFlask runs an app from the python folder, and returns its address.
func startFlask(t *testing.T, file string) string {
	addr := testserver.FreeAddr(t)
	host, port, _ := net.SplitHostPort(addr)
	app, err := filepath.Abs(filepath.Join("python", file))
	must(t, err)
	testserver.Run(t, addr, []string{"PYTHONDONTWRITEBYTECODE=1"}, "flask", "--app", app, "run", "--host", host, "--port", port)
	return addr
}

func TestFlaskKeepsItsOwnSessionOverPlainHTTP(t *testing.T) {
	t.Parallel()
	d := newDeployment(t, time.Hour)
	d.set("UPSTREAM", "http://"+startFlask(t, "counter_app.py"))
	d.start(1)
	fresh, upgraded := testserver.NewClient(t), testserver.NewClient(t)
	fresh.Visit(d.URL + "/auth/login?rd=/auth/user").Want(http.StatusOK)
	// A browser may still hold our ticket under its old name.
	cookies, err := http.ParseCookie(strings.TrimPrefix(d.signIn("alice"), "Cookie: "))
	must(t, err)
	site, err := url.Parse(d.URL)
	must(t, err)
	upgraded.HTTP.Jar.SetCookies(site, []*http.Cookie{{Name: "session", Value: cookies[0].Value}})

	for _, c := range []*testserver.Client{fresh, upgraded} {
		for visit := 1; visit <= 4; visit++ {
			if got := c.Get(d.URL + "/count").Want(http.StatusOK).Body; got != fmt.Sprint("oidc:alice ", visit) {
				t.Errorf("visit %d got %q", visit, got)
			}
			if visit == 2 {
				c.Visit(d.URL + "/auth/login?rd=/auth/user").Want(http.StatusOK)
			}
		}
		c.Post(d.URL+"/auth/logout", "").Want(http.StatusNoContent)
		c.Get(d.URL + "/count").Want(http.StatusUnauthorized)
	}
}
