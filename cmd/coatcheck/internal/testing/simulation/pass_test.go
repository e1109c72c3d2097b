package simulation

import (
	"bytes"
	"context"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/coatcheck/coatcheck/internal/middleware"
	"github.com/coatcheck/coatcheck/internal/record"
	engine "github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/testing/testbrowser"
)

// A pass works for as long as it and its session do, and no longer. Agents use
// theirs while the session's own requests run, so that their writes race.

// A pass is what the model knows of one that has been handed out.
type pass struct {
	s         *session
	id, token string
	// It has expired at a replica whose clock has reached expires. Until lasts it works at all of them.
	lasts, expires time.Time
	// These are as for a session.
	ended, excused bool
}

// newPass notes one that ends between lasts and expires, by its maker's clock. It needs the lock.
func (w *world) newPass(s *session, id, token string, lasts, expires time.Time) *pass {
	// A replica with a fast clock may drop it from the record.
	p := &pass{s: s, id: id, token: token, lasts: lasts.Add(-skew / 2), expires: expires}
	s.passes, w.passes = append(s.passes, p), append(w.passes, p)
	return p
}

// callAPI makes a request about s's passes.
func (w *world) callAPI(s *session, method, more, body string) *httptest.ResponseRecorder {
	var path string
	w.with(func() { path = "/v1/users/" + s.account.user + "/sessions/" + s.id + "/passes" + more })
	req := httptest.NewRequestWithContext(s.context(), method, path, strings.NewReader(body))
	req.Header.Set("Authorization", "Bearer "+adminToken)
	r := w.anyReplica()
	defer r.requests.Done()
	return r.serve(s, testbrowser.New(), req, http.NotFound)
}

type passReply struct {
	ID, Pass  string
	ExpiresAt int64 `json:"expires_at"`
}

// makePass has an app make a short pass. It returns nil if that fails.
func (w *world) makePass(s *session, life time.Duration) (p *pass) {
	var was before
	var id string
	w.with(func() { was, id = s.now(), s.id })
	if id == "" {
		return nil
	}
	resp := w.callAPI(s, http.MethodPost, "", fmt.Sprintf(`{"name": "agent-name", "routes": [%q], "expires_in": %.0f}`, passRoute, life.Seconds()))
	var made passReply
	if resp.Code != http.StatusCreated || json.Unmarshal(resp.Body.Bytes(), &made) != nil {
		return nil
	}
	w.with(func() {
		w.note("pass: made by an app", s)
		if was.ended {
			w.broken(1, s, "gave a pass after its end")
		}
		expires := time.Unix(made.ExpiresAt, 0)
		p = w.newPass(s, made.ID, made.Pass, expires, expires.Add(time.Second))
	})
	w.checkOnlyHashIsStored(p)
	return p
}

var passOnPage = regexp.MustCompile(`ccp_1\.[A-Za-z0-9_.-]{145}`)

// makeLongPass has the user of a browser make one, which has a session of its own. That session's jar holds the pass.
func (w *world) makeLongPass(of *account, browser *testbrowser.Browser) {
	var s *session
	var was before
	w.with(func() {
		s = w.newSession(of.accountKey)
		s.isOfPass, s.lasts, was = true, time.Now().Add(month), s.now()
	})
	var page *httptest.ResponseRecorder
	send := func(req *http.Request) (location string) {
		r := w.anyReplica()
		defer r.requests.Done()
		page = r.serve(s, browser, req, http.NotFound)
		return page.Header().Get("Location")
	}
	form := browser.Request(s.context(), http.MethodPost, "/auth/passes")
	form.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	form.Body = io.NopCloser(strings.NewReader("name=agent-name&routes=" + passRoute))
	w.followSignIn(s, send(form), func(target string) string { return send(browser.Request(s.context(), http.MethodGet, target)) })
	token, ok := engine.ParseToken(engine.PassKind, passOnPage.FindString(page.Body.String()))
	if !ok {
		return
	}
	s.browser.Set("pass", token.Reveal())
	var p *pass
	w.with(func() {
		e := w.replicas[0].sessions[withOAuth].Engine()
		s.signedIn, s.holder, s.id = true, nil, e.ID(e.KeyOfToken(token))
		s.remember(s.browser)
		w.note("pass: made by its user", s)
		p = w.newPass(s, "", token.Reveal(), s.lasts, time.Now().Add(month+skew))
		if s.barred(was) {
			w.fail(s, "was made, though Allow refuses the user")
		}
	})
	w.checkOnlyHashIsStored(p)
	for w.running() && !w.chance(15) {
		time.Sleep(w.upTo(time.Minute))
		w.usePass(p, w.anyReplica())
	}
	var list struct{ Passes []passReply }
	_ = json.Unmarshal(w.callAPI(s, http.MethodGet, "", "").Body.Bytes(), &list) // after a failure it is empty
	if len(list.Passes) > 0 && w.running() {
		w.with(func() { p.id = list.Passes[0].ID })
		w.revokePass(p)
	}
}

// checkOnlyHashIsStored opens p's record with the keys, as a thief who has both could.
func (w *world) checkOnlyHashIsStored(p *pass) {
	r := w.anyReplica()
	defer r.requests.Done()
	token, _ := engine.ParseToken(engine.PassKind, p.token)
	stored, err := record.NewTable(r.link, r.keys, "", r.link.clock, nil).Get(p.s.context(), r.sessions[withOAuth].Engine().KeyOfToken(token))
	if err != nil || !bytes.Contains(stored.Body, []byte("agent-name")) {
		return // the store has failed, or the pass has ended already
	}
	const secretPart = 4 // after the version, the key's id and the record's address
	text := strings.Split(p.token, ".")[secretPart]
	w.with(func() {
		w.note("check: the store and the keys have no pass", p.s)
		if bytes.Contains(stored.Body, []byte(text)) || bytes.Contains(stored.Body, must(base64.RawURLEncoding.DecodeString(text))) {
			w.broken(5, p.s, "has a pass's secret in its record")
		}
	})
}

func (w *world) revokePass(p *pass) {
	s, id, done := p.s, "", func(bool) {}
	w.with(func() {
		p.excused, id = true, p.id
		if s.isOfPass {
			done = w.revoking(s.account, func(other *session) bool { return other == s })
		}
	})
	status := w.callAPI(s, http.MethodDelete, "/"+id, "").Code
	w.with(func() {
		done(status == http.StatusNoContent)
		// An app takes a 404 to mean that the pass has gone, as after a reply that was lost.
		isGone := status == http.StatusNotFound && time.Now().Before(p.lasts)
		if status == http.StatusNoContent || isGone {
			p.ended = true
			w.note("pass: revoked", s)
		}
	})
}

// callByPass makes one call to the token route, whose upstream says whose token it got.
func (r *replica) callByPass(ctx context.Context, s *session, token string) seen {
	req := httptest.NewRequestWithContext(ctx, http.MethodGet, publicURL+passRoute, nil)
	req.Header.Set("Authorization", "Bearer "+token)
	resp := r.serve(s, testbrowser.New(), req, http.NotFound)
	user := resp.Header().Get(ownerHeader)
	return seen{replica: r, status: resp.Code, header: resp.Header(), served: user != "", user: user}
}

// usePass makes a call, and checks what comes of it.
func (w *world) usePass(p *pass, r *replica) {
	defer r.requests.Done()
	s := p.s
	var was before
	var over string
	w.with(func() {
		switch was = s.now(); {
		case p.ended:
			over = "its revocation"
		case was.ended:
			over = "its session's end"
		case r.link.clock.Now().Before(p.expires):
		case s.isLeftIdle:
			over = "its session's idle timeout"
		default:
			over = "its expiry"
		}
	})
	got := r.callByPass(s.context(), s, p.token)
	w.with(func() {
		mustWork := s.mustBeLive(was) && !p.excused && time.Now().Before(p.lasts)
		outage := got.status == http.StatusServiceUnavailable && got.header.Get("Retry-After") != ""
		switch {
		case over != "":
			w.counts["check: a pass fails after "+over]++
			if got.served {
				w.broken(1, s, "has a pass that works after "+over)
			}
		case s.barred(was) && got.served:
			w.fail(s, "has a pass that works, though Allow refuses the user")
		case !mustWork:
		case outage:
			w.counts["check: an outage gives a pass 503"]++
		case got.user != s.account.user:
			w.broken(4, s, fmt.Sprintf("has a pass that got status %d as user %q, though nothing ended it", got.status, got.user))
		default:
			w.counts["check: a live pass works"]++
		}
	})
}

// delegate has the app make, use and revoke passes of s's, all at once. Tabs waits for that.
func (w *world) delegate(s *session, tabs *sync.WaitGroup) {
	if w.chance(25) {
		tabs.Go(func() { w.makePass(s, time.Second+w.upTo(8*time.Minute)) })
	}
	var latest []*pass
	w.with(func() { latest = slices.Clone(s.passes[max(0, len(s.passes)-3):]) })
	for _, p := range latest {
		r := w.anyReplica()
		tabs.Go(func() { w.usePass(p, r) })
		if w.chance(10) {
			tabs.Go(func() {
				w.revokePass(p)
				w.usePass(p, w.anyReplica())
			})
		}
	}
}

// strayAgent tries passes at random, whatever has become of them.
func (w *world) strayAgent() {
	for ; w.running(); time.Sleep(w.upTo(30 * time.Second)) {
		var recent []*pass
		w.with(func() { recent = w.passes[max(0, len(w.passes)-15):] })
		if len(recent) > 0 {
			w.usePass(recent[w.pick(len(recent))], w.anyReplica())
		}
	}
}

// absentUser leaves an agent at work, and does not come back. Its calls, and the refreshes that they cause, must not keep the session alive.
func (w *world) absentUser() {
	const idle = 5 * time.Minute
	for ; w.running(); time.Sleep(w.upTo(20 * time.Second)) {
		s := w.signIn(accountKey{withOAuth, absentee}, nil)
		if s == nil {
			continue
		}
		// The model's other checks expect no session to go idle.
		w.with(func() { s.isLeftIdle, s.excused, s.lapsed, s.lasts = true, true, true, s.began.Add(idle-skew) })
		isShortened := false
		w.send(s, w.anyReplica(), s.browser, func(ctx context.Context, _ *replica, sessions *middleware.Sessions[basket]) error {
			err := sessions.SetLifetime(ctx, middleware.Lifetime{Idle: idle, Max: maxLifetime})
			info, _ := sessions.Current(ctx)
			w.with(func() { s.id, isShortened = info.ID, err == nil })
			return err
		})
		if !isShortened {
			continue
		}
		idleAt := time.Now().Add(idle + skew/2)
		p := w.makePass(s, time.Hour)
		if p == nil {
			continue
		}
		w.with(func() { p.expires = idleAt })
		for ; time.Since(idleAt) < skew && w.running(); time.Sleep(w.upTo(30 * time.Second)) {
			w.usePass(p, w.anyReplica())
		}
	}
}
