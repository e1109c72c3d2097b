package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

func TestBrowserDemo(t *testing.T) {
	t.Parallel()
	addr, temp := testserver.FreeAddr(t), t.TempDir()
	b := newBrowser(t)
	demo := testserver.Run(t, addr, []string{"TMPDIR=" + temp}, binary(t), "demo", "--listen", addr)
	press := func(button, outcome string) {
		t.Helper()
		b.do(chromedp.WaitEnabled(chromedp.CSS(button)), chromedp.Click(chromedp.CSS(button)))
		b.awaitText("#log", outcome)
		b.do(chromedp.WaitEnabled(chromedp.CSS("#burst:enabled, #again:not([hidden])")))
	}

	b.visit(demo.URL)
	b.inspect("provider")
	b.follow("button[type=submit]")
	b.awaitText("#user", "alice@example.com")
	press("#outage", "The store is back. The same cookie got 200.")
	b.awaitText("#log", "A request got 503")
	b.awaitText("#token", "expired")
	// A refresh that this page does not hear of, as from another tab, is not the burst's.
	var otherTab struct {
		Refreshes    int     `json:"refreshes"`
		TokenSeconds float64 `json:"token_seconds"`
	}
	must(t, json.Unmarshal([]byte(b.wantFetch("/api/work", http.StatusOK).Body), &otherTab))
	time.Sleep(time.Duration(otherTab.TokenSeconds * float64(time.Second)))
	press("#burst", "50 parallel requests: 50 got 200. The provider saw")
	total, err := strconv.Atoi(b.text("#refreshes"))
	must(t, err)
	caused := total - otherTab.Refreshes // one, unless the requests outlast the new token
	if line := b.text("#log li"); !strings.Contains(line, fmt.Sprintf("saw %d refresh", caused)) {
		t.Errorf("the burst caused %d refreshes, and the demo says %q", caused, line)
	}
	b.wantText("#reuses", "0")
	b.inspect("demo")

	press("#logout", "Signed out on all devices. Of 20 more requests, 20 got 401.")
	b.awaitText("#session", "ended")
	b.inspect("demo-signed-out")
	b.follow("#again")
	b.follow("button[type=submit]")
	b.awaitText("#user", "alice@example.com")

	demo.Stop()
	if !strings.Contains(demo.Output(), "Open "+demo.URL) {
		t.Errorf("the demo printed %q", demo.Output())
	}
	if left, err := os.ReadDir(temp); err != nil || len(left) > 0 {
		t.Errorf("the demo left %v behind (%v)", left, err)
	}
}

func TestBrowserDemoSignsOutEverywhereFromAnExpiredPage(t *testing.T) {
	t.Parallel()
	addr := testserver.FreeAddr(t)
	laptop, phone := newBrowser(t), newBrowser(t)
	demo := testserver.Run(t, addr, []string{"TMPDIR=" + t.TempDir()}, binary(t), "demo", "--listen", addr)
	for _, b := range []*browser{laptop, phone} {
		b.visit(demo.URL)
		b.follow("button[type=submit]")
		b.awaitText("#user", "alice@example.com")
		b.do(chromedp.WaitEnabled(chromedp.CSS("#logout")))
	}
	// The laptop's cookie goes, as when it expires.
	_, err := chromedp.Call(laptop.ctx, network.DeleteCookies, network.DeleteCookiesParams{Name: "coatcheck-demo", URL: demo.URL})
	must(t, err)
	laptop.wantFetch("/auth/user", http.StatusUnauthorized)

	laptop.follow("#logout")
	phone.wantFetch("/auth/user", http.StatusOK)
	laptop.follow("button[type=submit]")
	laptop.awaitText("main", "You are signed out on all devices")
	phone.wantFetch("/auth/user", http.StatusUnauthorized)
	if status := laptop.visit(demo.URL + "/auth/user"); status != http.StatusUnauthorized {
		t.Errorf("the laptop got %d, so its sign-in outlived the sign-out", status)
	}
}

func TestBrowserDemoKeepsToTheUserWhomItShows(t *testing.T) {
	t.Parallel()
	addr, b := testserver.FreeAddr(t), newBrowser(t)
	demo := testserver.Run(t, addr, []string{"TMPDIR=" + t.TempDir()}, binary(t), "demo", "--listen", addr)
	b.visit(demo.URL)
	b.follow("button[type=submit]")
	b.awaitText("#user", "alice@example.com")
	b.do(chromedp.WaitEnabled(chromedp.CSS("#logout")))

	testserver.Await(t, "a refresh for alice", func() bool {
		return !strings.Contains(b.wantFetch("/api/work", http.StatusOK).Body, `"refreshes":0`)
	})
	ctx, cancel := chromedp.NewContext(b.ctx)
	defer cancel()
	otherTab := &browser{t, ctx}
	otherTab.visit(demo.URL + "/auth/login?prompt=select_account")
	run(otherTab, chromedp.Evaluate[string](`document.querySelector("input:not([type=hidden])").value = "bob"`))
	otherTab.follow("button[type=submit]")
	otherTab.awaitText("#user", "bob@example.com")
	otherTab.wantText("#refreshes", "0")

	run(b, chromedp.Evaluate[bool](`document.querySelector("#logout").click(), true`))
	b.awaitText("#log", "Nobody was signed out")
	b.awaitText("#who", "Someone else has signed in")
	otherTab.wantFetch("/auth/user", http.StatusOK)
}
