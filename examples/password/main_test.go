package main

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/internal/testserver"
)

const right = "name=ada&password=first"

func startShop(t *testing.T) (url string) {
	users := &accounts{rounds: 1, byName: map[string]credential{}}
	if err := users.set("ada", "first"); err != nil {
		t.Fatal(err)
	}
	app, err := newApp(users)
	if err != nil {
		t.Fatal(err)
	}
	site := httptest.NewServer(app)
	t.Cleanup(site.Close)
	return site.URL
}

func wantPage(t *testing.T, page testserver.Reply, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(page.Body, part) {
			t.Errorf("no %q in %s", part, page.Body)
		}
	}
}

func TestCartComesAlong(t *testing.T) {
	url, browser := startShop(t), testserver.NewClient(t)
	browser.Post(url+"/cart", "item=tea")
	browser.Post(url+"/cart", "item=spam", "Sec-Fetch-Site: cross-site").Want(http.StatusForbidden)
	browser.Post(url+"/sign-in", right)
	wantPage(t, browser.Get(url), "Cart: [tea]<", "Signed in as ada")
	browser.Post(url+"/sign-out", "")
	wantPage(t, browser.Get(url), "Cart: empty", "Sign in")
}

func TestNewPasswordSignsOutEveryoneElse(t *testing.T) {
	url, laptop, phone := startShop(t), testserver.NewClient(t), testserver.NewClient(t)
	laptop.Post(url+"/sign-in", right)
	phone.Post(url+"/sign-in", right)
	stolen := laptop.Cookies(url)
	laptop.Post(url+"/password", "password=wrong&new=a-longer-password")
	wantPage(t, phone.Get(url), "Signed in as ada")

	laptop.Post(url+"/password", "password=first&new=a-longer-password")
	wantPage(t, laptop.Get(url), "Changed.", "Signed in as ada")
	wantPage(t, laptop.WithoutCookies().Get(url, stolen), "Sign in")
	phone.Post(url+"/sign-in", right)
	wantPage(t, phone.Get(url), "Wrong name or password", "Sign in")
}

func TestGuessingIsLimited(t *testing.T) {
	url, ada, guesser := startShop(t), testserver.NewClient(t), testserver.NewClient(t)
	ada.Post(url+"/sign-in", right)
	for range 5 {
		guesser.Post(url+"/sign-in", "name=ada&password=guess").Want(http.StatusSeeOther)
	}
	guesser.Post(url+"/sign-in", right).Want(http.StatusTooManyRequests)
	wantPage(t, ada.Get(url), "Signed in as ada")
}
