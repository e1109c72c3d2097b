package metrics_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/metrics"
)

func Example() {
	registry := prometheus.NewRegistry()
	events, err := metrics.New(registry)
	if err != nil {
		log.Fatal(err)
	}
	// An app sets Events in each Config, and coatcheck emits them.
	events.Emit(context.Background(), event.Event{Kind: event.SignIn, User: "alice"})

	page := httptest.NewRecorder()
	promhttp.HandlerFor(registry, promhttp.HandlerOpts{}).ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	for line := range strings.Lines(page.Body.String()) {
		if strings.HasPrefix(line, "coatcheck_sign_ins_total") {
			fmt.Print(line)
		}
	}
	// Output: coatcheck_sign_ins_total 1
}
