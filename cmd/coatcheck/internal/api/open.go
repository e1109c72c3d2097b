package api

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/internal/middleware"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/cookies"
)

// This file is how middleware begins a request: it may ask for many requests' sessions at once.

const (
	maxVisits = 128
	// flushDelay is how long finished answers wait for the rest, before they go without them.
	flushDelay = 5 * time.Millisecond
)

var errCrossOrigin = &problem{http.StatusForbidden, "cross_origin", "origin", "a page on another origin has sent this request: " +
	"if it should be able to, add it to the middleware's trusted origins"}

// opened is one line of the answer. It has neither a session nor a problem for a guest.
type opened struct {
	Index   int           `json:"index"`
	Session *appSession   `json:"session,omitempty"`
	Problem *problemReply `json:"problem,omitempty"`
}

func (a *API) openSessions(w http.ResponseWriter, r *http.Request, c *caller) error {
	if !c.appSessions {
		return errNotAnApp
	}
	body, err := readBody[struct {
		Visits         []visit  `json:"visits"`
		TrustedOrigins []string `json:"trusted_origins"`
	}](w, r)
	if err != nil {
		return err
	}
	if len(body.Visits) == 0 || len(body.Visits) > maxVisits {
		return invalid("visits", fmt.Sprintf("must have 1 to %d entries", maxVisits))
	}
	origins, err := trusting(body.TrustedOrigins)
	if err != nil {
		return err
	}

	lines := make(chan opened, len(body.Visits))
	answer := func(i int) {
		line := opened{Index: i}
		var err error
		line.Session, err = a.open(r.Context(), &body.Visits[i], c, origins)
		if err != nil {
			line.Problem = a.report(r.Context(), err)
		}
		lines <- line
	}
	if len(body.Visits) == 1 {
		answer(0)
	} else {
		for i := range body.Visits {
			go answer(i)
		}
	}
	writeLines(w, lines, len(body.Visits))
	return nil
}

// writeLines writes count lines as they come, so that a session which waits for its provider holds up no other.
func writeLines(w http.ResponseWriter, lines <-chan opened, count int) {
	w.Header().Set("Content-Type", "application/x-ndjson")
	cookies.NoStore(w.Header())
	encoder := json.NewEncoder(w)
	flush := time.NewTimer(flushDelay)
	defer flush.Stop()
	for written := 0; written < count; {
		select {
		case line := <-lines:
			_ = encoder.Encode(line) // only a caller who has left fails
			written++
			flush.Reset(flushDelay)
		case <-flush.C:
			_ = http.NewResponseController(w).Flush() // as above
		}
	}
}

func trusting(origins []string) (*http.CrossOriginProtection, error) {
	protection := http.NewCrossOriginProtection()
	for _, origin := range origins {
		err := protection.AddTrustedOrigin(strings.ToLower(strings.TrimSuffix(origin, "/")))
		if err != nil || strings.Contains(origin, "*") {
			return nil, invalid("trusted_origins", "must each be like https://app.example, with no path and no *")
		}
	}
	return protection, nil
}

// open returns nil for a guest who has nothing stored.
func (a *API) open(ctx context.Context, v *visit, c *caller, origins *http.CrossOriginProtection) (*appSession, error) {
	if v.isCrossOrigin(origins) {
		return nil, errCrossOrigin
	}
	req := a.requestOf(v, c)
	var s session.Session
	err := a.loadLive(ctx, req, &s)
	if errors.Is(err, errNoAppSession) || errors.Is(err, errTokenReplaced) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	a.engine.Roll(ctx, req, &s)
	s.Touch.Wait()
	// The cookie slides when the session does, which is less often than each request.
	if s.Touch != nil && !v.Passive && s.Term().Slides == session.OnRequest {
		s.Pending |= session.NewCredential
	}
	return a.describe(&s, s.CookieLife(a.engine.Clock().Now()))
}

func (v *visit) isCrossOrigin(origins *http.CrossOriginProtection) bool {
	if v.Origin == "" && v.FetchSite == "" {
		return false // no browser has sent it
	}
	r := &http.Request{Header: http.Header{"Origin": {v.Origin}, "Sec-Fetch-Site": {v.FetchSite}}}
	if v.WebSocket {
		r.Header.Set("Upgrade", "websocket")
	}
	if v.HTTPS {
		r.Header.Set("X-Forwarded-Proto", "https")
	}
	return middleware.CheckOrigin(origins, r, v.Method, v.Host) != nil
}
