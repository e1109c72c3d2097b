package storetest

import (
	"context"
	"crypto/rand"
	"errors"
	"math"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/store"
)

func (s suite) roundTrip() {
	var printable strings.Builder
	for c := byte('!'); c <= '~'; c++ {
		printable.WriteByte(c)
	}
	want := []store.Record{s.record(printable.String()), s.record("empty"), s.record(strings.Repeat("n", 512))}
	want[0].Version = math.MaxInt64
	want[1].Version, want[1].Data = 1, nil
	want[2].Key.Group += strings.Repeat("-_", (64-len(s.group))/2)
	want[2].Data = make([]byte, store.MaxDataSize)
	rand.Read(want[2].Data)

	for _, r := range want {
		s.wantAbsent(r.Key)
		s.put(r, store.NoVersion, nil)
		s.wantStored(r)
	}
	s.wantYields(s.scan(), want...)
	s.wantYields(s.list(""), want[:2]...)
	s.delete(want[2].Key, want[2].Version, nil)
}

// distinctKeys uses keys that collide under a collation, a numeric column or
// plain concatenation.
func (s suite) distinctKeys() {
	var want []store.Record
	for _, key := range [][2]string{{"", "ab"}, {"", "AB"}, {"a", "b"}, {"A", "b"}, {"", "1"}, {"", "01"}, {"", "1.0"}} {
		r := s.record(key[1])
		r.Key.Group += key[0]
		s.put(r, store.NoVersion, nil)
		want = append(want, r)
	}
	for _, r := range want {
		s.wantStored(r)
	}
}

func (s suite) conditionalPut() {
	first, second := s.record("a"), s.record("a")
	s.put(first, store.NewVersion(), store.ErrConflict)
	s.wantAbsent(first.Key)
	s.wantYields(s.list(""))

	first.Version = 1 << 62
	s.put(first, store.NoVersion, nil)
	s.put(second, store.NoVersion, store.ErrConflict)
	s.put(second, first.Version+1, store.ErrConflict) // the same version, to a float64
	s.wantStored(first)

	s.put(second, first.Version, nil)
	s.put(s.record("a"), first.Version, store.ErrConflict)
	s.wantStored(second)
}

// resentPut does what a caller does when a reply is lost.
func (s suite) resentPut() {
	first, second := s.create("a"), s.record("a")
	s.put(first, store.NoVersion, nil)
	s.put(second, first.Version, nil)
	s.put(second, first.Version, nil)
	s.put(first, store.NoVersion, store.ErrConflict)
	s.wantStored(second)

	s.delete(second.Key, store.NoVersion, nil)
	s.put(second, first.Version, store.ErrConflict)
	s.wantAbsent(second.Key)
}

func (s suite) conditionalDelete() {
	r, neighbour := s.create("a"), s.create("b")
	s.delete(r.Key, store.NewVersion(), store.ErrConflict)
	s.wantStored(r)
	s.delete(r.Key, r.Version, nil)
	s.wantAbsent(r.Key)
	s.delete(r.Key, r.Version, store.ErrConflict)
	s.delete(r.Key, store.NoVersion, nil)

	s.create("a")
	s.delete(r.Key, store.NoVersion, nil)
	s.wantAbsent(r.Key)
	s.wantYields(s.list(""), neighbour)
}

func (s suite) expiry() {
	live := s.create("live")
	var expired []store.Record
	expires := time.Now().Add(200 * time.Millisecond)
	for _, name := range []string{"a", "b", "c"} {
		r := s.record(name)
		r.Expires = expires
		s.put(r, store.NoVersion, nil)
		expired = append(expired, r)
	}
	time.Sleep(time.Until(expires))

	s.wantAbsent(expired[0].Key)
	s.put(s.record("a"), expired[0].Version, store.ErrConflict)
	s.delete(expired[1].Key, expired[1].Version, store.ErrConflict)
	recreated := s.create("c")
	s.wantYields(s.list(""), live, recreated)
	s.wantYields(s.scan(), live, recreated)

	past := s.record("live")
	past.Expires = time.Now().Add(-time.Minute)
	s.put(past, live.Version, nil)
	s.wantAbsent(live.Key)
	s.wantYields(s.list(""), recreated)
}

// movedExpiry catches an index, or a TTL, that keeps a record's first expiry.
func (s suite) movedExpiry() {
	brief, extended := s.record("a"), s.record("a")
	brief.Expires = time.Now().Add(1500 * time.Millisecond)
	s.put(brief, store.NoVersion, nil)
	s.put(extended, brief.Version, nil)

	shortened := s.record("b")
	shortened.Expires = brief.Expires
	s.put(shortened, s.create("b").Version, nil)
	time.Sleep(time.Until(brief.Expires) + 50*time.Millisecond)

	s.wantStored(extended)
	s.wantAbsent(shortened.Key)
	s.wantYields(s.list(""), extended)
}

func (s suite) endedContext() {
	r := s.create("a")
	ctx, cancel := context.WithCancel(s.ctx)
	cancel()

	errs := map[string]error{"List": nil, "Scan": nil}
	_, errs["Get"] = s.store.Get(ctx, r.Key)
	errs["Put"] = s.store.Put(ctx, s.record("a"), r.Version)
	errs["Delete"] = s.store.Delete(ctx, r.Key, store.NoVersion)
	for _, err := range s.store.List(ctx, s.group, "") {
		errs["List"] = err
	}
	for _, err := range s.store.Scan(ctx) {
		errs["Scan"] = err
	}
	for method, err := range errs {
		if !errors.Is(err, context.Canceled) {
			s.Errorf("%s = %v, want context.Canceled", method, err)
		}
	}
	s.wantStored(r)
}
