package demo

import (
	_ "embed"
	"io"
	"net/http"
	"sync"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
	"github.com/coatcheck/coatcheck/internal/web/pages"
	"github.com/coatcheck/coatcheck/provider/providertest"
)

var (
	//go:embed index.html
	index string
	//go:embed demo.js
	script string
	//go:embed demo.css
	style string
)

// outageLength is short, because a page that is reloaded meanwhile has no button to end it.
const outageLength = 5 * time.Second

// A site is the app behind the gateway. Like any such app it has no session
// code: it reads two headers.
type site struct {
	provider  *providertest.Server
	store     *faultstore.Store
	refreshes *refreshCount

	mu     sync.Mutex
	outage *time.Timer
	// expiries holds when each access token that we have seen will lapse.
	expiries map[string]time.Time
}

func (s *site) handler() http.Handler {
	mux := http.NewServeMux()
	serve := func(pattern, contentType, body string) {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", contentType+"; charset=utf-8")
			w.Header().Set("Content-Security-Policy", "default-src 'self'; img-src data:; frame-ancestors 'none'")
			w.Header().Set("Cache-Control", "no-store")
			_, _ = io.WriteString(w, body)
		})
	}
	serve("GET /{$}", "text/html", index)
	serve("GET /public/demo.js", "text/javascript", script)
	serve("GET /public/demo.css", "text/css", pages.Style+style)
	mux.HandleFunc("GET /api/work", s.work)
	mux.HandleFunc("GET /public/refreshes", s.showRefreshes)
	mux.HandleFunc("POST /public/outage", s.breakStore)
	return mux
}

// work stands for an API call that needs the user's token.
func (s *site) work(w http.ResponseWriter, r *http.Request) {
	token := r.Header.Get("X-Forwarded-Access-Token")
	subject, ok := s.provider.Active(token)
	if !ok {
		http.Error(w, "the provider does not accept the token", http.StatusBadGateway)
		return
	}
	pages.JSON(w, http.StatusOK, struct {
		User         string  `json:"user"`
		Subject      string  `json:"subject"`
		TokenSeconds float64 `json:"token_seconds"`
		Refreshes    int     `json:"refreshes"`
		Reuses       int     `json:"reuses"`
	}{r.Header.Get("X-Forwarded-Email"), subject, time.Until(s.expiry(token)).Seconds(), s.refreshes.of(subject), s.provider.Reuses()})
}

// showRefreshes says how many the provider has granted to the subject in the query.
func (s *site) showRefreshes(w http.ResponseWriter, r *http.Request) {
	pages.JSON(w, http.StatusOK, s.refreshes.of(r.URL.Query().Get("subject")))
}

// expiry goes by when a token first came, which is just after it was issued.
func (s *site) expiry(token string) time.Time {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, seen := s.expiries[token]; !seen {
		current := map[string]time.Time{token: time.Now().Add(tokenLifetime)}
		for other, expiry := range s.expiries {
			if expiry.After(time.Now()) {
				current[other] = expiry
			}
		}
		s.expiries = current
	}
	return s.expiries[token]
}

func (s *site) breakStore(w http.ResponseWriter, _ *http.Request) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.outage != nil {
		s.outage.Stop()
	}
	s.store.Set(faultstore.Down)
	s.outage = time.AfterFunc(outageLength, func() { s.store.Set(nil) })
	w.WriteHeader(http.StatusNoContent)
}
