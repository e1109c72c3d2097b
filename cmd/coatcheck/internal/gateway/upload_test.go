package gateway_test

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"
)

// The limits are tested in virtual time in package httplimits. This shows, in real
// time, that the gateway lifts them for admitted requests, and only for those.
func TestOnlyAnAdmittedUploadMayBeSlow(t *testing.T) {
	if testing.Short() {
		t.Skip("it takes half a minute")
	}
	t.Parallel()
	app := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		_, _ = w.Write(body)
	}))
	defer app.Close()
	s := newSite(t, "upstream: "+app.URL)
	cookie := strings.TrimPrefix(s.signIn(alice).Cookies(s.URL), "Cookie: ")

	post := func(url, cookie string) (answer string, beforeBody bool) {
		body, sender := io.Pipe()
		late := time.AfterFunc(30*time.Second, func() {
			_, _ = io.WriteString(sender, "late")
			_ = sender.Close()
		})
		defer sender.Close()
		r, _ := http.NewRequestWithContext(context.WithoutCancel(t.Context()), http.MethodPost, url, body)
		r.ContentLength = int64(len("late"))
		r.Header = http.Header{"Cookie": {cookie}, "Content-Type": {"application/x-www-form-urlencoded"}}
		resp, err := http.DefaultClient.Do(r)
		if err != nil {
			return err.Error(), late.Stop()
		}
		defer resp.Body.Close()
		text, _ := io.ReadAll(resp.Body)
		return string(text), late.Stop() && resp.Close
	}
	var wg sync.WaitGroup
	for _, url := range []string{s.URL + "/upload", s.URL + "/auth/check", s.URL + "/auth/backchannel-logout", s.adminURL + "/v1/connect"} {
		wg.Go(func() {
			if _, closed := post(url, ""); !closed {
				t.Errorf("%s waited for a guest's body", url)
			}
		})
	}
	if answer, _ := post(s.URL+"/upload", cookie); answer != "late" {
		t.Errorf("the user's upload got %q", answer)
	}
	wg.Wait()
}
