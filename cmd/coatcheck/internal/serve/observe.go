package serve

import (
	"context"
	"log/slog"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/api"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/gateway"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve/logqueue"
	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/metrics"
)

// observe sets up the audit log, and metrics if anyone can read them.
func (srv *Server) observe() error {
	c := srv.core
	c.events = gateway.Attribute(event.Log(c.logger))
	srv.accessLog = c.logger.Handler()
	if queued, ok := c.logger.Handler().(logqueue.Handler); ok {
		srv.accessLog = queued.Access
		if queued.Enabled(context.Background(), slog.LevelInfo) {
			srv.auditLog = queued.Queue
		}
	}
	if srv.admin == nil {
		return nil
	}
	srv.requests = prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Name: "coatcheck_request_duration_seconds", Help: "How long requests took until their answer began.",
		Buckets: []float64{.001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 10},
	}, []string{"route", "status"})
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}), srv.requests)
	count, err := metrics.New(registry)
	srv.count = count
	c.events = event.Multi(api.Attribute(c.events), count)
	srv.metricsHandler = promhttp.HandlerFor(registry, promhttp.HandlerOpts{})
	return err
}

// CountDroppedLine counts a line that the log had no room for. It logs nothing.
func (srv *Server) CountDroppedLine() {
	srv.count.Emit(context.Background(), event.Event{Kind: event.Shed, Reason: "log"})
}

// requestObserver returns what counts and logs requests, or nil if nothing does.
func (srv *Server) requestObserver(accessLog bool) func(gateway.Served) {
	if srv.requests == nil && !accessLog {
		return nil
	}
	return func(s gateway.Served) {
		if srv.requests != nil {
			srv.requests.WithLabelValues(s.Route, strconv.Itoa(s.Status/100)+"xx").Observe(s.Took.Seconds())
		}
		if accessLog {
			srv.logRequest(s)
		}
	}
}

// logRequest writes its line whatever the log's level, since it was asked for by name.
func (srv *Server) logRequest(s gateway.Served) {
	const longest = 1000
	clip := func(text string) string { return text[:min(len(text), longest)] }
	line := slog.NewRecord(time.Now(), slog.LevelInfo, "request", 0)
	line.AddAttrs(
		slog.String("user", s.User), slog.String("route", s.Route), slog.Int("status", s.Status), slog.Float64("seconds", s.Took.Seconds()),
		slog.String("method", clip(s.Method)), slog.String("host", clip(s.Host)), slog.String("path", clip(s.Path)), slog.String("address", s.Address),
	)
	if s.Pass != "" {
		line.AddAttrs(slog.String("pass", s.Pass))
	}
	_ = srv.accessLog.Handle(context.Background(), line) // the log's queue counts what it drops
}
