package bench

import (
	"bufio"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

var (
	release = flag.String("release", "", "the commit that BenchmarkRelease compares this tree with")
	longer  = flag.Int("longer", 1, "multiplies the turns of BenchmarkRelease, for a narrower range")
)

// Short turns put both sides under the same noise. wrk runs only for whole seconds.
const (
	shortTurns, shortTurn = 21, 100 * time.Millisecond
	wrkTurns, wrkTurn     = 5, time.Second
)

// A releaseRow has the turns of one workload. Those at one index ran back to back.
type releaseRow struct {
	name         string
	ours, theirs []turn
}

var releaseRows []releaseRow

// BenchmarkRelease runs each workload in turns on this tree and on the release.
// One program cannot link both, so each side is a [BenchmarkWorker] process.
func BenchmarkRelease(b *testing.B) {
	if *release == "" {
		b.Skip("name a commit with -release")
	}
	root := exportRelease(b)
	ours := build{must(os.Executable()), buildGateway(b, "..")}
	theirs := build{filepath.Join(root, "bench.test"), buildGateway(b, root)}
	run(b, filepath.Join(root, "bench"), "go", "test", "-c", "-vet=off", "-o", theirs.bench)

	for _, w := range workloads {
		b.Run(w.name, func(b *testing.B) {
			turns, d := shortTurns, shortTurn
			if w.usesWrk {
				turns, d = wrkTurns, wrkTurn
			}
			sides := [2]*worker{ours.start(b, w.name), theirs.start(b, w.name)}
			for _, side := range sides {
				side.take(b, d) // a warm-up
			}
			var results [2][]turn
			for round := range turns * *longer {
				for _, i := range [2]int{round % 2, 1 - round%2} {
					results[i] = append(results[i], sides[i].take(b, d))
				}
			}
			releaseRows = append(releaseRows, releaseRow{w.name, results[0], results[1]})
		})
	}
}

// exportRelease unpacks the release, and gives it this tree's benchmarks so
// that both sides do the same work. It returns the root of the new tree.
func exportRelease(b *testing.B) string {
	b.Helper()
	root, archive := b.TempDir(), filepath.Join(b.TempDir(), "release.tar")
	run(b, "..", "git", "archive", "-o", archive, *release)
	run(b, root, "tar", "-xf", archive)
	for _, file := range must(filepath.Glob(filepath.Join(root, "bench", "*_test.go"))) {
		check(os.Remove(file))
	}
	for _, file := range must(filepath.Glob("*_test.go")) {
		if file == "growth_test.go" || strings.HasPrefix(file, "overload") {
			continue // they use internal packages, which move between releases, and no workload needs them
		}
		check(os.WriteFile(filepath.Join(root, "bench", file), must(os.ReadFile(file)), 0o600))
	}
	return root
}

// A build is the programs of one source tree.
type build struct{ bench, gateway string }

type worker struct {
	orders  io.Writer
	reports *bufio.Scanner
}

func (programs build) start(b *testing.B, workload string) *worker {
	b.Helper()
	//nolint:noctx // closing its input ends it, and lets it stop its own servers
	cmd := exec.Command(programs.bench, "-test.run=^$", "-test.bench=^BenchmarkWorker$", "-test.benchtime=1x", "-test.v",
		"-worker", workload, "-gateway", programs.gateway, "-longer", fmt.Sprint(*longer))
	cmd.Stderr = os.Stderr
	orders, reports := must(cmd.StdinPipe()), must(cmd.StdoutPipe())
	check(cmd.Start())
	b.Cleanup(func() {
		_ = orders.Close() // it may have ended already
		rest := must(io.ReadAll(reports))
		if err := cmd.Wait(); err != nil {
			b.Errorf("%s: %v\n%s", programs.bench, err, rest)
		}
	})
	return &worker{orders, bufio.NewScanner(reports)}
}

// take has the worker run for d.
func (w *worker) take(b *testing.B, d time.Duration) (t turn) {
	b.Helper()
	_, _ = fmt.Fprintln(w.orders, d) // if the worker has ended, its output says why
	var output strings.Builder
	for w.reports.Scan() {
		if report, ok := strings.CutPrefix(w.reports.Text(), turnPrefix); ok {
			check(json.Unmarshal([]byte(report), &t))
			return t
		}
		fmt.Fprintln(&output, w.reports.Text())
	}
	b.Fatalf("the worker gave no result:\n%s", &output)
	return t
}

func printReleaseTable(w io.Writer, rows []releaseRow) {
	fmt.Fprintln(w, "\nRatios are this tree's figure over the release's: the median of the turns, and their quartiles.")
	fmt.Fprintln(w, "\n| work | CPU a request | the release's | ratio (lower is better) | rate | the release's | ratio (higher is better) |\n|---|---|---|---|---|---|---|")
	for _, r := range rows {
		ourCPU, theirCPU, cpuRatio := r.summary(func(t turn) float64 { return t.CPUNanoseconds / 1000 })
		ourRate, theirRate, rateRatio := r.summary(func(t turn) float64 { return t.PerSecond })
		fmt.Fprintf(w, "| %s | %.1f µs | %.1f µs | %s | %s/s | %s/s | %s |\n",
			r.name, ourCPU, theirCPU, cpuRatio, thousands(ourRate), thousands(theirRate), rateRatio)
	}
	fmt.Fprintln(w)
}

// summary returns each side's median of a figure, and the ratio of the two as text.
func (r releaseRow) summary(figure func(turn) float64) (ours, theirs float64, ratio string) {
	var our, their, ratios []float64
	for i := range r.ours {
		our = append(our, figure(r.ours[i]))
		their = append(their, figure(r.theirs[i]))
		ratios = append(ratios, our[i]/their[i])
	}
	slices.Sort(our)
	slices.Sort(their)
	slices.Sort(ratios)
	n := len(ratios)
	return our[n/2], their[n/2], fmt.Sprintf("**%.3f** (%.2f–%.2f)", ratios[n/2], ratios[n/4], ratios[3*n/4])
}
