package sqlretry

import (
	"context"
	"errors"
	"io"
	"testing"
	"testing/synctest"
)

func TestDo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		lost := errors.New("deadlock")
		for _, c := range []struct {
			losses     int
			then, want error
			runs       int
		}{
			{losses: 3, runs: 4},
			{losses: 1, then: io.EOF, want: io.EOF, runs: 2}, // it may have been applied
			{losses: 1000, want: lost, runs: attempts},
		} {
			runs := 0
			err := Do(t.Context(), func(err error) bool { return errors.Is(err, lost) }, func() error {
				runs++
				if runs <= c.losses {
					return lost
				}
				return c.then
			})
			if !errors.Is(err, c.want) || runs != c.runs {
				t.Errorf("%+v: got %v after %d runs", c, err, runs)
			}
		}

		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		if err := Do(ctx, func(error) bool { return true }, func() error { return lost }); !errors.Is(err, context.Canceled) {
			t.Errorf("with an ended context, got %v", err)
		}
	})
}
