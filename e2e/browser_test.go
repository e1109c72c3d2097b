package e2e

import (
	"context"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

var screenshots = flag.String("screenshots", "", "a folder to save pictures of the pages in")

// A browser is one headless Chromium with a profile of its own. It can reach
// only 127.0.0.1, localhost and the names under it.
type browser struct {
	t   *testing.T
	ctx context.Context
}

func newBrowser(t *testing.T, options ...chromedp.ExecAllocatorOption) *browser {
	t.Helper()
	options = slices.Concat(chromedp.DefaultExecAllocatorOptions[:], options, []chromedp.ExecAllocatorOption{
		chromedp.ExecPath(testserver.Require(t, "chromium")), chromedp.DisableGPU, chromedp.IgnoreCertErrors,
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost, EXCLUDE *.localhost"),
	})
	ctx, cancel := context.WithTimeout(context.WithoutCancel(t.Context()), 3*time.Minute)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, options...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)
	b := &browser{t, ctx}
	b.do()
	return b
}

func run[T any](b *browser, action chromedp.Action[T]) T {
	b.t.Helper()
	value, err := chromedp.Run(b.ctx, action)
	must(b.t, err)
	return value
}

func (b *browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	must(b.t, chromedp.Do(b.ctx, steps...))
}

// navigate returns the status of the page that the steps lead to.
func (b *browser) navigate(steps ...chromedp.Action[chromedp.Void]) int {
	b.t.Helper()
	response, err := chromedp.RunResponse(b.ctx, steps...)
	must(b.t, err)
	return int(response.Status)
}

func (b *browser) visit(address string) int {
	b.t.Helper()
	return b.navigate(chromedp.Navigate(address))
}

// follow clicks something that leads to another page.
func (b *browser) follow(selector string) int {
	b.t.Helper()
	return b.navigate(chromedp.Click(chromedp.CSS(selector)))
}

// submit adds a form to the page, and posts it.
func (b *browser) submit(action, fields string) int {
	b.t.Helper()
	run(b, chromedp.Evaluate[bool](fmt.Sprintf(`{
		const add = (parent, tag, attributes) => parent.appendChild(Object.assign(document.createElement(tag), attributes));
		const form = add(document.body, "form", {method: "post", action: %q});
		for (const [name, value] of new URLSearchParams(%q)) add(form, "input", {name, value});
		add(form, "button", {id: "added", textContent: "Post"});
		true }`, action, fields)))
	return b.follow("#added")
}

// A fetched is what a script on the page can learn from a request.
type fetched struct {
	Status  int    `json:"status"`
	Headers string `json:"headers"`
	Body    string `json:"body"`
}

func (b *browser) fetch(address string) fetched {
	b.t.Helper()
	return run(b, chromedp.Evaluate[fetched](fmt.Sprintf(`fetch(%q).then(async (r) =>
		({status: r.status, headers: [...r.headers].join("\n"), body: await r.text()}))`, address), chromedp.EvalAwaitPromise))
}

func (b *browser) wantFetch(address string, status int) fetched {
	b.t.Helper()
	f := b.fetch(address)
	if f.Status != status {
		b.t.Fatalf("fetching %s: got %d, want %d: %.300s", address, f.Status, status, f.Body)
	}
	return f
}

// text returns the text of an element, or of the whole page if there is no such element.
func (b *browser) text(selector string) string {
	b.t.Helper()
	return run(b, chromedp.Evaluate[string](fmt.Sprintf(
		`document.querySelector(%q)?.textContent ?? "no such element at " + location + ": " + document.body.innerText`, selector)))
}

func (b *browser) wantText(selector, want string) {
	b.t.Helper()
	if got := b.text(selector); got != want {
		b.t.Fatalf("%s is %q, want %q", selector, got, want)
	}
}

func (b *browser) awaitText(selector, part string) {
	b.t.Helper()
	var last string
	defer func() {
		if !strings.Contains(last, part) {
			b.t.Logf("%s is %q", selector, last)
		}
	}()
	testserver.Await(b.t, selector+" to say "+part, func() bool {
		last = b.text(selector)
		return strings.Contains(last, part)
	})
}

// openSocket connects the test app's page to its WebSocket. When that closes, #user says so.
func (b *browser) openSocket() {
	b.t.Helper()
	run(b, chromedp.Evaluate[bool](`{
		const show = (text) => document.querySelector("#user").textContent = text;
		const socket = new WebSocket("/socket");
		socket.onopen = () => socket.send("echoed");
		socket.onmessage = (event) => show(event.data);
		socket.onclose = () => show("closed");
		true }`))
	b.awaitText("#user", "echoed")
}

func (b *browser) cookies(address string) []*network.Cookie {
	b.t.Helper()
	result, err := chromedp.Call(b.ctx, network.GetCookies, network.GetCookiesParams{URLs: []string{address}})
	must(b.t, err)
	return result.Cookies
}

func (b *browser) deleteCookie(address, name string) {
	b.t.Helper()
	_, err := chromedp.Call(b.ctx, network.DeleteCookies, network.DeleteCookiesParams{Name: name, URL: address})
	must(b.t, err)
}

// session returns the Cookie header line of the gateway's session at address.
// It leaves out a provider's cookies, which come along since only the ports differ.
func (b *browser) session(address string) string {
	b.t.Helper()
	for _, c := range b.cookies(address) {
		if c.Name == "coatcheck-session" || c.Name == "__Host-session" {
			return "Cookie: " + c.Name + "=" + c.Value
		}
	}
	b.t.Fatalf("the browser has no session at %s", address)
	return ""
}

// inspect checks that the page is styled and fits, light and dark, on a desk and on a phone.
func (b *browser) inspect(name string) {
	b.t.Helper()
	backgrounds := map[string]bool{}
	for _, look := range []struct {
		name, scheme  string
		width, height int64
	}{{"phone", "light", 360, 740}, {"dark", "dark", 960, 780}, {"light", "light", 960, 780}} {
		_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
			Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: look.scheme}},
		})
		must(b.t, err)
		b.do(chromedp.EmulateViewport(look.width, look.height))
		if run(b, chromedp.Evaluate[bool]("document.documentElement.scrollWidth > innerWidth")) {
			b.t.Errorf("the page %s is wider than %d pixels", name, look.width)
		}
		backgrounds[run(b, chromedp.Evaluate[string]("getComputedStyle(document.body).backgroundColor"))] = true
		if *screenshots != "" {
			must(b.t, os.WriteFile(filepath.Join(*screenshots, name+"-"+look.name+".png"), run(b, chromedp.FullScreenshot(100)), 0o644))
		}
	}
	if len(backgrounds) != 2 {
		b.t.Errorf("the page %s has the backgrounds %v, want a light and a dark one", name, backgrounds)
	}
}
