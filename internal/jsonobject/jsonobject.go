// Package jsonobject answers what encoding/json does not: whether a struct would
// drop members of an object, which those are, and how deeply a value nests.
package jsonobject

import (
	"bytes"
	"encoding/json"
)

// Depth returns how deeply data nests. It must be well formed.
func Depth(data []byte) (deepest int) {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber() // or a huge number would end the count
	depth := 0
	for token, err := decoder.Token(); err == nil; token, err = decoder.Token() {
		switch token {
		case json.Delim('{'), json.Delim('['):
			depth++
		case json.Delim('}'), json.Delim(']'):
			depth--
		}
		deepest = max(deepest, depth)
	}
	return deepest
}
