package demo

import (
	"encoding/json"
	"maps"
	"net/http"
	"net/http/httptest"
	"sync"

	"github.com/coatcheck/coatcheck/provider/providertest"
)

// A refreshCount is how many refreshes the provider has granted to each subject, from any tab or browser.
type refreshCount struct {
	mu        sync.Mutex
	bySubject map[string]int
}

func countRefreshes(provider *providertest.Server) *refreshCount {
	c := &refreshCount{bySubject: map[string]int{}}
	provider.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.PostFormValue("grant_type") != "refresh_token" {
			next.ServeHTTP(w, r)
			return
		}
		answer := httptest.NewRecorder()
		next.ServeHTTP(answer, r)
		var granted struct {
			AccessToken string `json:"access_token"`
		}
		_ = json.Unmarshal(answer.Body.Bytes(), &granted) // a refusal has no token, and so no subject
		if subject, ok := provider.Active(granted.AccessToken); ok {
			c.mu.Lock()
			c.bySubject[subject]++
			c.mu.Unlock()
		}
		maps.Copy(w.Header(), answer.Header())
		w.WriteHeader(answer.Code)
		_, _ = answer.Body.WriteTo(w)
	})
	return c
}

func (c *refreshCount) of(subject string) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.bySubject[subject]
}
