package simulation

import (
	"context"
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/store"
)

// A forgetful store acknowledges one user's writes, and from minute 10 drops them.
type forgetful struct {
	store.Store
	w     *world
	group string
	// saw is told of each call for that user, in the history's words.
	saw func(words string)
}

func (f forgetful) Get(ctx context.Context, key store.Key) (store.Record, error) {
	if key.Group == f.group {
		f.saw(fmt.Sprint("store Get ", key))
	}
	return f.Store.Get(ctx, key)
}

func (f forgetful) Put(ctx context.Context, r store.Record, prev store.Version) error {
	if r.Key.Group == f.group {
		f.saw(fmt.Sprintf("store Put %v version %x", r.Key, r.Version))
		if f.w.elapsed() > 10*time.Minute {
			return nil
		}
	}
	return f.Store.Put(ctx, r, prev)
}

// The store and the provider keep accounts of their own, to hold the report against.
func TestAFailureComesWithItsWholeHistory(t *testing.T) {
	const user = oauthPrefix + "person-number-0"
	var calls []entry
	var w *world
	failedAfterARefresh := func() bool {
		// The last audit calls the provider itself, which is no part of the history.
		return w != nil && w.failure != nil && w.failure.at < duration && strings.Contains(w.report(), "provider takes refresh-")
	}
	for seed := uint64(1); seed <= 20 && !failedAfterARefresh(); seed++ {
		calls = nil
		w = simulate(t, seed, func(w *world) {
			saw := func(words string) {
				w.with(func() {
					if w.failure == nil {
						calls = append(calls, entry{at: w.elapsed(), text: words})
					}
				})
			}
			w.store = forgetful{w.store, w, record.UserGroup("", user), saw}
			w.idp.Intercept(func(rw http.ResponseWriter, r *http.Request, next http.Handler) {
				token := r.PostFormValue("refresh_token")
				var owner *session
				w.with(func() { owner = w.grants[token] })
				if owner.user() == user {
					saw("provider takes " + token)
				}
				next.ServeHTTP(rw, r)
			})
		})
	}
	if w.failure == nil || w.failure.session.user() != user {
		t.Fatalf("a store that drops the writes of %s led to the failure %+v", user, w.failure)
	}

	report := w.report()
	for _, call := range calls {
		line := regexp.QuoteMeta(fmt.Sprint(" ", call.at, " replica ")) + `\d+ .*` + regexp.QuoteMeta(call.text)
		if !regexp.MustCompile(line).MatchString(report) {
			t.Fatalf("the report lacks %q at %v", call.text, call.at)
		}
	}
	for _, s := range w.sessions {
		if s.user() != user || s.began.Sub(w.start) >= w.failure.at {
			continue
		}
		first := "GET /auth/login"
		if s.isOfPass {
			first = "POST /auth/passes"
		}
		for _, line := range []string{` request \d+ begins: ` + first, ` request \d+ ends: status \d+`} {
			if !regexp.MustCompile(`replica \d+ .*` + regexp.QuoteMeta(s.String()) + line).MatchString(report) {
				t.Errorf("the report lacks %v%s", s, line)
			}
		}
	}
	for _, part := range []string{"FAILED", "weather: ", "store Put", "provider takes refresh-", "provider /token"} {
		if !strings.Contains(report, part) {
			t.Errorf("the report lacks %q", part)
		}
	}
	if strings.Contains(report, "person-number-1") {
		t.Error("the report has another user's history")
	}
}
