package storetest

import (
	"fmt"
	"iter"
	"strconv"
	"strings"

	"github.com/coatcheck/coatcheck/store"
)

// prefixes uses the characters that are special in a glob or in LIKE.
func (s suite) prefixes() {
	names := []string{"a", "A", "ab", "abc", "b", "a*", "a*c", "a?", "a[b]", `a\`, `a\b`, "a%", "a%c", "a_", "a_c", "a~", "a~~", "{a}"}
	var all []store.Record
	for _, name := range names {
		all = append(all, s.create(name))
	}
	neighbour := s
	neighbour.group += "a"
	neighbour.create("a")

	for _, prefix := range append(names, "", "*", "%", "a[", "none") {
		var want []store.Record
		for _, r := range all {
			if strings.HasPrefix(r.Key.Name, prefix) {
				want = append(want, r)
			}
		}
		s.wantYields(s.list(prefix), want...)
	}
}

// largeGroup holds more than 1 MB, which is a page of DynamoDB's.
func (s suite) largeGroup() {
	want := make([]store.Record, 2500)
	inParallel(len(want), func(i int) {
		want[i] = s.record(fmt.Sprintf("%04d", i))
		want[i].Data = append(want[i].Data, make([]byte, 450)...)
		s.put(want[i], store.NoVersion, nil)
	})
	s.wantYields(s.list(""), want...)
	s.wantYields(s.scan(), want...)

	// The runtime panics if an iterator goes on after a break.
	for range s.list("") {
		break
	}
	for range s.scan() {
		break
	}

	// Deleting as we go makes a store that pages by offset skip records.
	s.wantYields(s.deleting(s.list("1"), "0"), want[1000:2000]...)
	s.wantAbsent(want[1990].Key)
}

// scanGroups uses enough groups to reach every shard of a small cluster.
func (s suite) scanGroups() {
	want := make([]store.Record, 150)
	inParallel(len(want), func(i int) {
		want[i] = s.record(strconv.Itoa(i))
		want[i].Key.Group += strconv.Itoa(i)
		s.put(want[i], store.NoVersion, nil)
	})
	s.wantYields(s.deleting(s.scan(), ""), want...)
	s.wantYields(s.scan())
}

// deleting passes seq on, and from inside the loop deletes the records whose
// names end in suffix.
func (s suite) deleting(seq iter.Seq2[store.Record, error], suffix string) iter.Seq2[store.Record, error] {
	return func(yield func(store.Record, error) bool) {
		for r, err := range seq {
			if err == nil && strings.HasSuffix(r.Key.Name, suffix) {
				s.delete(r.Key, store.NoVersion, nil)
			}
			if !yield(r, err) {
				return
			}
		}
	}
}
