package mcp

import (
	"errors"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
)

// The Python SDK drops its tokens if a refresh gets any status but 200, and has its user authorize
// again. It does wait for an answer. So in an outage we keep it waiting, and try again ourselves.

const (
	// patience is less than the 30 seconds after which many proxies give up.
	patience      = 25 * time.Second
	patienceRetry = 500 * time.Millisecond
	// maxWaiting bounds the refreshes that wait at once.
	maxWaiting = 256
)

// dropsTokens reports whether r looks like the Python SDK's refresh, which has no User-Agent, or its HTTP library's.
func dropsTokens(r *http.Request) bool {
	return r.UserAgent() == "" || strings.HasPrefix(r.UserAgent(), "python-httpx")
}

func isOutage(err error) bool {
	_, isRefusal := errors.AsType[*refusal](err)
	isOver := errors.Is(err, session.ErrNoSession) || errors.Is(err, session.ErrEnded)
	return err != nil && !isRefusal && !isOver
}

// refreshPatiently is refresh, but it waits for a short outage to end if the client would not survive a 503.
func (s *Server) refreshPatiently(r *http.Request, form url.Values) (tokens, error) {
	began := s.engine.Clock().Now()
	given, err := s.refresh(r, form)
	if !isOutage(err) || !dropsTokens(r) {
		return given, err
	}
	defer s.waitingRefreshes.Add(-1)
	if s.waitingRefreshes.Add(1) > maxWaiting {
		return given, err
	}
	for isOutage(err) && s.engine.Clock().Since(began) < patience && s.config.Draining.Err() == nil {
		if record.Sleep(r.Context(), patienceRetry) != nil {
			break // the client has left
		}
		given, err = s.refresh(r, form)
	}
	return given, err
}
