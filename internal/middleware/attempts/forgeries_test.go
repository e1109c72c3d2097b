package attempts

import (
	"net/netip"
	"testing"
	"time"
)

func TestAFloodOfForgersFitsInBoundedMemory(t *testing.T) {
	s := NewForgeries(Limit{Failures: 5, Per: time.Hour})
	address := netip.MustParseAddr("10.0.0.0")
	for range 25_000 {
		address = address.Next()
		for _, cookie := range []string{"a", "b", "c", "d", "e", "f", "g"} {
			s.Count(netip.PrefixFrom(address, 32), cookie, time.Now())
		}
	}
	held := 0
	for _, f := range s.forgers {
		held += len(f.cookies)
	}
	if held != maxForgeries {
		t.Errorf("the table holds %d forgeries, want it full at %d", held, maxForgeries)
	}
}
