package coatcheck

import (
	"bytes"
	"testing"
	"time"
)

func FuzzState(f *testing.F) {
	full := state{
		flags: transient, ticket: digest{1}, user: "ann", created: time.UnixMilli(1), window: time.Hour,
		data: []byte("{}"), flashes: []string{"a", ""}, attachment: []byte{0},
	}
	f.Add(full.encode())
	f.Add(new(state).encode())
	f.Fuzz(func(t *testing.T, body []byte) {
		var first, second state
		if first.decode(body) != nil {
			return
		}
		first.window = first.window.Truncate(time.Millisecond) // a huge one overflows
		again := first.encode()
		if err := second.decode(again); err != nil || !bytes.Equal(second.encode(), again) {
			t.Fatalf("%+v came back as %+v, %v", first, second, err)
		}
	})
}
