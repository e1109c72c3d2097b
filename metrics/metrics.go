// Package metrics counts coatcheck's events for Prometheus.
//
// Call [New] once, and give the handler that it returns to each Config that has
// an Events field. To keep an audit log as well, join the two with
// [event.Multi].
//
// Every name starts with coatcheck_. Labels hold only a provider's configured
// name and a word from a fixed set, never a user or an address. Each metric is
// exported from the start, at zero, so that rate() sees its first event.
//
// The repository's docs/reference/metrics.md lists the metrics, and
// deploy/monitoring has alert rules and a dashboard for them.
package metrics

import (
	"context"
	"fmt"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/coatcheck/coatcheck/event"
)

// New registers the metrics, and returns the handler that keeps them. It fails,
// and registers nothing, if registerer already has them.
func New(registerer prometheus.Registerer) (event.Handler, error) {
	var all collectors
	record := map[event.Kind][]func(event.Event){}

	for _, d := range counters() {
		vec := prometheus.NewCounterVec(prometheus.CounterOpts{Name: prefix + d.name + "_total", Help: d.help}, d.labelNames())
		counts := newSeries(d, vec.WithLabelValues)
		all = append(all, vec)
		record[d.kind] = append(record[d.kind], func(e event.Event) {
			if d.onlyReason == "" || d.onlyReason == e.Reason {
				counts.of(e).Inc()
			}
		})
	}
	for _, d := range calls() {
		durationVec := prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: prefix + d.name + "_duration_seconds", Help: "How long " + d.help + " took.", Buckets: d.buckets,
		}, d.labelNames())
		errorVec := prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: prefix + d.name + "_errors_total", Help: "How many " + d.help + " failed.",
		}, d.labelNames())
		series := newSeries(d, func(labels ...string) callSeries {
			return callSeries{durationVec.WithLabelValues(labels...), errorVec.WithLabelValues(labels...)}
		})
		all = append(all, durationVec, errorVec)
		record[d.kind] = append(record[d.kind], func(e event.Event) { series.of(e).observe(e) })
	}

	if err := registerer.Register(all); err != nil {
		return nil, fmt.Errorf("metrics: %w (call New once for each registry, and share its handler)", err)
	}
	return func(_ context.Context, e event.Event) {
		for _, f := range record[e.Kind] {
			f(e)
		}
	}, nil
}

type callSeries struct {
	duration prometheus.Observer
	errors   prometheus.Counter
}

func (s callSeries) observe(e event.Event) {
	s.duration.Observe(e.Duration.Seconds())
	if e.Err != nil {
		s.errors.Inc()
	}
}

// collectors register as one, so that all do or none does.
type collectors []prometheus.Collector

func (all collectors) Describe(out chan<- *prometheus.Desc) {
	for _, c := range all {
		c.Describe(out)
	}
}

func (all collectors) Collect(out chan<- prometheus.Metric) {
	for _, c := range all {
		c.Collect(out)
	}
}
