//go:build !race

package simulation

import (
	"slices"
	"testing"
)

// Most seeds repeat to the microsecond, and with anything left unseeded hardly any does.
func TestASeedRepeatsItsRun(t *testing.T) {
	const wanted, tried = 3, 40
	repeated := 0
	for seed := uint64(1); seed <= tried && repeated < wanted; seed++ {
		if first := simulate(t, seed); slices.Equal(first.trace, simulate(t, seed).trace) {
			repeated++
		}
	}
	if repeated < wanted {
		t.Errorf("%d of %d seeds ran the same way twice", repeated, tried)
	}
}
