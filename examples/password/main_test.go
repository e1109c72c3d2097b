package main

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

const right = "name=ada&password=first"

func startShop(t *testing.T) (url string) {
	users := &accounts{rounds: 1, byName: map[string]credential{}}
	for _, name := range []string{"ada", "bob"} {
		if err := users.set(name, "first"); err != nil {
			t.Fatal(err)
		}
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
	browser.Post(url+"/sign-out", "user=ada")
	wantPage(t, browser.Get(url), "Cart: empty", "Sign in")
}

func TestNewPasswordSignsOutEveryoneElse(t *testing.T) {
	url, laptop, phone := startShop(t), testserver.NewClient(t), testserver.NewClient(t)
	laptop.Post(url+"/sign-in", right)
	phone.Post(url+"/sign-in", right)
	stolen := laptop.Cookies(url)
	laptop.Post(url+"/password", "user=ada&password=wrong&new=a-longer-password")
	wantPage(t, phone.Get(url), "Signed in as ada")

	laptop.Post(url+"/password", "user=ada&password=first&new=a-longer-password")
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

const change = "user=ada&password=first&new=a-longer-password"

// A browser drops the first response of a double click, and the new cookie with it.
func TestASecondClickOnChangeSignsNobodyOut(t *testing.T) {
	url, laptop := startShop(t), testserver.NewClient(t)
	laptop.Post(url+"/sign-in", right)
	laptop.Post(url+"/cart", "user=ada&item=tea")
	old, dropping := laptop.Cookies(url), laptop.WithoutCookies()
	dropping.Post(url+"/password", change, old).Want(http.StatusSeeOther)
	laptop.Post(url+"/password", change).Want(http.StatusSeeOther)
	page := laptop.Get(url)
	wantPage(t, page, "Signed in as ada", "Cart: [tea]<")
	if n := strings.Count(page.Body, "Changed."); n != 1 {
		t.Errorf("the page says Changed %d times", n)
	}
	wantPage(t, dropping.Get(url, old), "Sign in")
}

func TestEitherOfTwoOverlappingChangesKeepsTheUserSignedIn(t *testing.T) {
	for range 20 {
		url, laptop := startShop(t), testserver.NewClient(t)
		laptop.Post(url+"/sign-in", right)
		laptop.Post(url+"/cart", "user=ada&item=tea")
		old, dropping := laptop.Cookies(url), laptop.WithoutCookies()
		var replies [2]testserver.Reply
		var clicks sync.WaitGroup
		for i := range replies {
			clicks.Go(func() { replies[i] = dropping.Post(url+"/password", change, old) })
		}
		clicks.Wait()
		for _, reply := range replies {
			cookie, _, _ := strings.Cut(reply.Want(http.StatusSeeOther).Header.Get("Set-Cookie"), ";")
			wantPage(t, dropping.Get(url, "Cookie: "+cookie), "Changed.", "Signed in as ada", "Cart: [tea]<")
		}
	}
}

func TestTheOldCookieAndPasswordDoNotRepeatAChange(t *testing.T) {
	url, laptop := startShop(t), testserver.NewClient(t)
	laptop.Post(url+"/sign-in", right)
	old, copied := laptop.Cookies(url), laptop.WithoutCookies()
	laptop.Post(url+"/password", change)
	for range 5 {
		reply := copied.Post(url+"/password", "user=ada&password=first&new=another-password", old).Want(http.StatusUnauthorized)
		if cookie := reply.Header.Get("Set-Cookie"); cookie != "" {
			t.Errorf("the old cookie was traded for %s", cookie)
		}
	}
	copied.Post(url+"/password", change, old).Want(http.StatusTooManyRequests)
	wantPage(t, laptop.Get(url), "Signed in as ada")
}

func TestRefusalsArePagesWithAWayOn(t *testing.T) {
	url, guest := startShop(t), testserver.NewClient(t)
	signedOut := guest.Post(url+"/password", change).Want(http.StatusUnauthorized)
	wantPage(t, signedOut, "Sign in again", `<a href="/">`)
	for range 5 {
		guest.Post(url+"/sign-in", "name=ada&password=guess")
	}
	limited := guest.Post(url+"/sign-in", right).Want(http.StatusTooManyRequests)
	wantPage(t, limited, "Try again in 60 min", `<a href="/">`)

	for _, page := range []testserver.Reply{signedOut, limited, guest.Get(url)} {
		// Without this a phone lays the page out for a desk, and shrinks it.
		wantPage(t, page, `<meta name="viewport" content="width=device-width, initial-scale=1">`)
		if kind := page.Header.Get("Content-Type"); !strings.HasPrefix(kind, "text/html") {
			t.Errorf("the page with status %d is %s", page.Status, kind)
		}
	}
}

// The browser has taken the first click's cookie, but still shows the form.
func TestASlowSecondClickOnChangeSaysChanged(t *testing.T) {
	url, laptop := startShop(t), testserver.NewClient(t)
	laptop.Post(url+"/sign-in", right)
	for range 7 {
		laptop.Post(url+"/password", change).Want(http.StatusSeeOther)
	}
	if page := laptop.Get(url).Body; strings.Count(page, "Changed.") != 1 || strings.Contains(page, "Wrong") {
		t.Errorf("the page is %s", page)
	}
	laptop.Post(url+"/password", "user=ada&password=first&new=yet-another-password")
	wantPage(t, laptop.Get(url), "Wrong name or password")
	laptop.Post(url+"/password", "user=ada&password=a-longer-password&new=yet-another-password")
	wantPage(t, laptop.Get(url), "Changed.")
}

func TestASecondClickMayBringOtherCookies(t *testing.T) {
	url, laptop := startShop(t), testserver.NewClient(t)
	laptop.Post(url+"/sign-in", right)
	old, dropping := laptop.Cookies(url), laptop.WithoutCookies()
	dropping.Post(url+"/password", change, old).Want(http.StatusSeeOther)
	dropping.Post(url+"/password", change, old+"; theme=dark").Want(http.StatusSeeOther)
}

func TestAPasswordsLengthIsInCharacters(t *testing.T) {
	url, laptop := startShop(t), testserver.NewClient(t)
	laptop.Post(url+"/sign-in", right)
	laptop.Post(url+"/password", "user=ada&password=first&new="+strings.Repeat("é", 11))
	wantPage(t, laptop.Get(url), "Use 12 characters")
	laptop.Post(url+"/password", "user=ada&password=first&new="+strings.Repeat("é", 12))
	wantPage(t, laptop.Get(url), "Changed.")
}

func TestAGoodSignInResetsTheFailures(t *testing.T) {
	url, laptop := startShop(t), testserver.NewClient(t)
	for range 2 {
		for range 4 {
			laptop.Post(url+"/sign-in", "name=ada&password=typo").Want(http.StatusSeeOther)
		}
		laptop.Post(url+"/sign-in", right).Want(http.StatusSeeOther)
	}
}

func TestAStaleTabDoesNotActForAnotherUser(t *testing.T) {
	url, laptop := startShop(t), testserver.NewClient(t)
	laptop.Post(url+"/sign-in", right)
	if n := strings.Count(laptop.Get(url).Body, `name="user" value="ada"`); n != 3 {
		t.Errorf("%d of the three forms name their user", n)
	}
	laptop.Post(url+"/sign-in", "name=bob&password=first")
	for path, form := range map[string]string{"/cart": "user=ada&item=tea", "/password": change, "/sign-out": "user=ada"} {
		laptop.Post(url+path, form).Want(http.StatusSeeOther)
		wantPage(t, laptop.Get(url), "Nothing was done", "Signed in as bob", "Cart: empty")
	}
	phone := testserver.NewClient(t)
	phone.Post(url+"/sign-in", "name=bob&password=first")
	wantPage(t, phone.Get(url), "Signed in as bob")
}
