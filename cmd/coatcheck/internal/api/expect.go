package api

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"reflect"
	"slices"
)

// Expectations are what a request read under the keys that it went on to change.
// If another request has changed such a key since, storing ours would lose theirs.
type expectations struct {
	Expect       object   `json:"expect"`
	ExpectAbsent []string `json:"expect_absent"`
}

// brokenBy returns the keys that no longer have what was read, sorted.
func (e expectations) brokenBy(stored []byte) (keys []string, err error) {
	if len(e.Expect)+len(e.ExpectAbsent) == 0 {
		return nil, nil
	}
	fields, err := fieldsOf(stored)
	if err != nil {
		return nil, err
	}
	for key, value := range e.Expect {
		if !sameValue(value, fields[key]) {
			keys = append(keys, key)
		}
	}
	for _, key := range e.ExpectAbsent {
		if fields[key] != nil {
			keys = append(keys, key)
		}
	}
	slices.Sort(keys)
	return slices.Compact(keys), nil
}

// sameValue compares as a client's parser sees values. What a client sends back has
// been through its parser, which may reorder keys, respell text and round large numbers.
func sameValue(a, b json.RawMessage) bool {
	if bytes.Equal(a, b) {
		return true
	}
	var x, y any
	return json.Unmarshal(a, &x) == nil && json.Unmarshal(b, &y) == nil && reflect.DeepEqual(x, y)
}

// conflict names keys, which are the app's own words, and no value.
func conflict(keys []string) error {
	const mostNamed = 10
	return &problem{http.StatusConflict, "conflict", "expect", fmt.Sprintf("another request changed %.80q after this one had read it, so nothing was stored: "+
		"make such a change with the session's update, or name the key as one where the last write wins", keys[:min(len(keys), mostNamed)])}
}

// without returns p, less its changes to the given keys, which are sorted.
func (p patch) without(keys []string) patch {
	if len(keys) == 0 {
		return p
	}
	listed := func(key string) bool {
		_, found := slices.BinarySearch(keys, key)
		return found
	}
	rest := patch{maps.Clone(p.Set), slices.DeleteFunc(slices.Clone(p.Unset), listed)}
	maps.DeleteFunc(rest.Set, func(key string, _ json.RawMessage) bool { return listed(key) })
	return rest
}
