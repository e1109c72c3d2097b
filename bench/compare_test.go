package bench

import (
	"flag"
	"fmt"
	"os"
	"runtime"
	"slices"
	"testing"
	"time"
)

var (
	rounds    = flag.Int("rounds", 7, "how often each contender runs")
	roundTime = flag.Duration("round-time", 2*time.Second, "how long each run lasts, in whole seconds")
	chartFile = flag.String("chart", "", "draw the ratios into this SVG file")
)

func TestMain(m *testing.M) {
	status := m.Run()
	if len(rows) > 0 {
		printTable(os.Stdout, rows)
	}
	if len(releaseRows) > 0 {
		printReleaseTable(os.Stdout, releaseRows)
	}
	for _, fact := range facts {
		fmt.Println("-", fact)
	}
	if *chartFile != "" {
		if err := os.WriteFile(*chartFile, drawChart(rows), 0o644); err != nil {
			fmt.Println(err)
			status = 1
		}
	}
	os.Exit(status)
}

// A result is one run, or the medians of several. What was not measured is zero.
type result struct {
	requests  float64
	perSecond float64
	p99       time.Duration
	// For each request.
	allocations, commands float64
	cpuMicroseconds       float64
}

// A contender runs for the given time.
type contender func(time.Duration) result

// A row is a comparison.
type row struct {
	work, peer   string
	charted      bool
	ours, theirs result
	// ratios has one for each round, sorted.
	ratios []float64
}

func (r row) ratio() float64 { return r.ratios[len(r.ratios)/2] }

var (
	rows  []row
	facts []string
)

func state(format string, args ...any) { facts = append(facts, fmt.Sprintf(format, args...)) }

// compare runs the two in turns, after a warm-up, and swaps who goes first.
func compare(r row, ours, theirs contender) {
	contenders := [2]contender{ours, theirs}
	var results [2][]result
	for round := range *rounds + 1 {
		var pair [2]result
		for turn := range 2 {
			i := (round + turn) % 2
			runtime.GC()
			pair[i] = contenders[i](*roundTime)
		}
		if round > 0 {
			results[0], results[1] = append(results[0], pair[0]), append(results[1], pair[1])
			r.ratios = append(r.ratios, pair[0].perSecond/pair[1].perSecond)
		}
	}
	slices.Sort(r.ratios)
	r.ours, r.theirs = medians(results[0]), medians(results[1])
	rows = append(rows, r)
}

func medians(results []result) result {
	median := func(field func(result) float64) float64 {
		var values []float64
		for _, r := range results {
			values = append(values, field(r))
		}
		slices.Sort(values)
		return values[len(values)/2]
	}
	return result{
		perSecond:       median(func(r result) float64 { return r.perSecond }),
		p99:             time.Duration(median(func(r result) float64 { return float64(r.p99) })),
		allocations:     median(func(r result) float64 { return r.allocations }),
		commands:        median(func(r result) float64 { return r.commands }),
		cpuMicroseconds: median(func(r result) float64 { return r.cpuMicroseconds }),
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}
