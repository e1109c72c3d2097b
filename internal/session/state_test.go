package session

import (
	"bytes"
	"errors"
	"os"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/record/binfields"
)

func FuzzState(f *testing.F) {
	full := State{
		flags: transient, ticket: Digest{1}, User: "ann", Created: time.UnixMilli(1), window: time.Hour,
		Data: []byte("{}"), Flashes: []string{"a", ""}, Grant: []byte{0},
	}
	f.Add(full.encode())
	f.Add(new(State).encode())
	f.Fuzz(func(t *testing.T, body []byte) {
		var first, second State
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

func TestUnknownExtensionsSurviveUnlessRequired(t *testing.T) {
	later := State{User: "ann", extensions: binfields.Extensions{{Tag: 70, Value: []byte("new")}}}
	var s State
	if err := s.decode(later.encode()); err != nil {
		t.Fatal(err)
	}
	s.restartAs(State{User: "ann"})
	if !bytes.Equal(s.encode(), later.encode()) {
		t.Errorf("rewritten, it is %+v", s)
	}
	later.extensions[0].Required = true
	if err := s.decode(later.encode()); !errors.Is(err, record.ErrUnavailable) || !record.Unreadable(err) {
		t.Errorf("with a required one: %v", err)
	}
}

// The sample is of the first release that wrote an app and a term. Never regenerate it.
func TestAStoredAppsSessionOpens(t *testing.T) {
	body, err := os.ReadFile("testdata/app-session.bin")
	if err != nil {
		t.Fatal(err)
	}
	var s State
	if err := s.decode(body); err != nil {
		t.Fatal(err)
	}
	if s.User != "ann" || s.Term() != (Term{time.Hour, OnWrite}) || !s.CountsFor(App{Name: "shop"}) || s.CountsFor(App{Name: "staff"}) {
		t.Errorf("got %+v", s)
	}
	if !s.app.HasNeighbours || !bytes.Equal(s.encode(), body) {
		t.Errorf("it would be written back as %x", s.encode())
	}
}
