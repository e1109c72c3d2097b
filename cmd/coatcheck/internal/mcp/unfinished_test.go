package mcp

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"golang.org/x/oauth2"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/store"
)

// requestWith returns a request from a browser that has p's cookie.
func (r *rig) requestWith(p *pending, method, target, form string) *http.Request {
	w, req := httptest.NewRecorder(), httptest.NewRequestWithContext(r.t.Context(), method, target, strings.NewReader(form))
	req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	r.must(r.savePending(w, req, p))
	cookie := w.Result().Cookies()[0]
	if cookie.MaxAge < int(pendingCookieLifetime.Seconds()) {
		r.t.Errorf("the cookie lasts %d seconds", cookie.MaxAge)
	}
	req.AddCookie(cookie)
	return req
}

func TestAnUnfinishedAuthorization(t *testing.T) {
	run(t, "has a fixed end", func(t *testing.T, r *rig) {
		p := &pending{id: newPendingID(time.Now()), approved: true, client: holder{Resource: r.config.Resources[0].id}}
		for step := range 2 {
			req := r.requestWith(p, http.MethodGet, "/", "")
			time.Sleep(pendingLifetime * 2 / 3)
			var err error
			if p, err = r.findApproved(req, p.id); errors.Is(err, session.ErrEnded) != (step == 1) {
				t.Fatalf("after step %d, got %v", step, err)
			}
		}
	})
	for name, c := range map[string]struct{ query, form, want string }{
		"asks again after a late Allow":              {form: "&decision=allow", want: noticeLate},
		"asks again after a late confirmation":       {form: "&decision=confirm", want: noticeLate},
		"asks again after a late trip to a provider": {want: noticeLate},
		"tells the client of a late Cancel":          {form: "&decision=deny", want: callback + "?error=access_denied"},
		"tells the client of a late refusal":         {query: "&error=sign_in_declined", want: callback + "?error=access_denied"},
	} {
		run(t, name, func(t *testing.T, r *rig) {
			p := &pending{id: newPendingID(time.Now()), approved: true, client: holder{
				ID: r.clientID, Resource: r.config.Resources[0].id, Challenge: oauth2.S256ChallengeFromVerifier(verifier), Redirect: callback,
			}}
			handle, req := r.finish, r.requestWith(p, http.MethodGet, "/?id="+p.id+c.query, "")
			if c.form != "" {
				handle, req = r.consent, r.requestWith(p, http.MethodPost, "/", "id="+p.id+c.form)
			}
			time.Sleep(pendingLifetime)
			w := httptest.NewRecorder()
			handle(w, req)
			if got := w.Header().Get("Location") + w.Body.String(); !strings.Contains(got, c.want) {
				t.Errorf("got %s, want %s", got, c.want)
			}
		})
	}
	run(t, "gets no tokens after a revocation that only stored its time", func(t *testing.T, r *rig) {
		time.Sleep(time.Second)
		_, err := r.engine.Table().Unsealed().Update(t.Context(), store.Key{Group: r.key.Group, Name: "session:epoch"}, func(epoch *record.Record) error {
			epoch.Body, epoch.Expires = []byte{}, time.Now().Add(session.LongestLife+5*time.Minute)
			return nil
		})
		r.must(err)
		r.wantRedeem(invalidGrant)
		r.wantEnded(true)
		r.agree()
		r.wantRedeem("")
	})
}
