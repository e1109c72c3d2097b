package jsonobject

import "testing"

// The cases run in order, twice, so that each meets a decoder that the others have used.
func TestOneDecodingLeavesNothingForTheNext(t *testing.T) {
	cases := []struct {
		data string
		want int // zero if it is to be refused
	}{
		{`{"N":1}`, 1}, {`{"N":2,"Other":0}`, 0}, {`{"N":3}`, 3}, {`{"N":4}{"N":9}`, 0}, {`{"N":5}`, 5},
		{`{"N":`, 0}, {` {"N":6}`, 6}, {``, 0}, {`{"N":"text"}`, 0}, {`{"N":7}`, 7},
	}
	for _, c := range append(cases, cases...) {
		var got struct{ N int }
		if !DecodeExactly([]byte(c.data), &got) {
			got.N = 0
		}
		if got.N != c.want {
			t.Errorf("%s gave %d, want %d", c.data, got.N, c.want)
		}
	}
}
