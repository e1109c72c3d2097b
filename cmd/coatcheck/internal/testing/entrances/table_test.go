// Package entrances runs one table of scenarios against every way in, over
// HTTP. The columns are in entrances_test.go, and the rows in scenarios_test.go.
// passes_test.go has more columns, and rows that only those have.
//
// In each cell a visitor comes in, opens streams if the entrance carries any,
// and then the scenario happens. No cell is left out: where an entrance is exempt
// from a scenario, the cell logs why, and checks that the visitor is undisturbed.
// To run one:
//
//	go test ./cmd/coatcheck/internal/testing/entrances -v -run 'TestEveryEntrance/erasure/cookie_by_proxy'
package entrances

import (
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// A verdict is what an entrance says to a visitor, whichever status it uses for that.
type verdict string

const (
	admitted    verdict = "admitted"
	unknown     verdict = "unknown"
	forbidden   verdict = "forbidden"
	unavailable verdict = "unavailable"
)

const (
	// closesWithin is the manual's promise for a stream that is refused.
	closesWithin = 10 * time.Second
	// oneRecheck is long enough for the server to look at an open stream again.
	oneRecheck = 4 * time.Second
	// cellsAtOnce is far more than -parallel would allow, since a cell mostly waits.
	cellsAtOnce = 96
)

func TestEveryEntrance(t *testing.T) {
	t.Parallel()
	var cells sync.WaitGroup
	turns := make(chan struct{}, cellsAtOnce)
	run := func(rows []scenario, columns []entrance) {
		for _, row := range rows {
			for _, column := range columns {
				turns <- struct{}{}
				cells.Go(func() {
					defer func() { <-turns }()
					t.Run(row.name+"/"+column.name, func(t *testing.T) { runCell(t, row, column) })
				})
			}
		}
	}
	run(passScenarios, passEntrances)
	columns := slices.Concat(entrances, passEntrances)
	hasCrowd := func(row scenario) bool { return row.crowd > 0 }
	run(slices.DeleteFunc(slices.Clone(scenarios), hasCrowd), columns)
	cells.Wait()
	// A crowd can hold the machine up for longer than another cell's short tokens last.
	run(slices.DeleteFunc(slices.Clone(scenarios), func(row scenario) bool { return !hasCrowd(row) }), columns)
	cells.Wait()
}

func runCell(t *testing.T, row scenario, column entrance) {
	want := row.want
	closes := want == unknown || want == forbidden || row.staleClaims
	if why, exempt := column.exempt[row.tests]; exempt {
		t.Log("exempt: " + why)
		want, closes = admitted, false
	}
	if want == forbidden && column.door.refusesAsUnknown {
		want = unknown
	}
	start := row.settings
	start.forwardAuth, start.tokenRoute = column.door.forwardAuth, !column.door.forwardAuth
	v := column.arrive(newSite(t, start))
	v.door = column.door
	v.want(admitted)
	time.Sleep(row.age)
	var streams []stream
	if v.door.carriesStreams {
		streams = v.openStreams()
	}

	row.happen(v)
	if slices.Contains([]dependency{nothing, storedSession, workingStore, revocations, providerLogout}, row.tests) {
		row.takes = max(row.takes, v.lag)
	}
	time.Sleep(row.takes)
	if closes && row.takes > 0 {
		// No request may help the streams to notice.
		wantClosed(t, streams)
	}
	if row.crowd > 0 {
		v.wantInACrowd(want, row.crowd)
	} else {
		v.want(want)
	}
	if closes {
		wantClosed(t, streams)
	} else {
		wantOpen(t, streams)
	}

	if row.undo == nil {
		v.want(want)
		return
	}
	row.undo(v)
	testserver.Await(t, "the outage to end", func() bool { return v.knock() != unavailable })
	v.want(admitted)
	if !closes {
		wantOpen(t, streams)
	}
}

// knock makes one request. An answer that fits no verdict is returned in words.
func (v *visitor) knock() verdict {
	reply := v.door.knock(v)
	switch reply.Status {
	case http.StatusOK:
		if user := v.door.userIn(reply); user != v.user {
			return verdict("admitted as " + user)
		}
		return admitted
	case v.door.unknownStatus:
		return unknown
	case http.StatusForbidden:
		return forbidden
	case http.StatusServiceUnavailable:
		if reply.Header.Get("Retry-After") == "" {
			return "unavailable, with no Retry-After"
		}
		if reply.Header.Get("Set-Cookie") != "" {
			return "unavailable, with a change of cookie"
		}
		return unavailable
	default:
		return verdict(http.StatusText(reply.Status) + ": " + reply.Body)
	}
}

func (v *visitor) want(want verdict) {
	v.Helper()
	if got := v.knock(); got != want {
		v.Fatalf("the visitor is %s, want %s", got, want)
	}
}

// wantInACrowd knocks n times at once. Some must get want, and the rest be admitted.
func (v *visitor) wantInACrowd(want verdict, n int) {
	v.Helper()
	verdicts := make([]verdict, n)
	var knocks sync.WaitGroup
	for i := range verdicts {
		knocks.Go(func() { verdicts[i] = v.knock() })
	}
	knocks.Wait()
	for _, got := range verdicts {
		if got != want && got != admitted {
			v.Fatalf("one of the crowd is %s", got)
		}
	}
	if !slices.Contains(verdicts, want) {
		v.Fatalf("none of the crowd is %s", want)
	}
}
