// Package oauthjson reads the JSON that providers send: their replies, and the
// claims in their tokens.
package oauthjson

import (
	"encoding/base64"
	"encoding/json"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/secret"
)

// An Object is a JSON object from a provider. Its methods forgive the types
// that providers get wrong, and give the zero value for what is missing.
type Object map[string]json.RawMessage

// Parse returns nil unless data is a JSON object.
func Parse(data []byte) Object {
	var o Object
	if json.Unmarshal(data, &o) != nil {
		return nil
	}
	return o
}

// Claims returns the claims of a JWT, or nil. It checks nothing, so believe them
// only if the token's signature was checked earlier.
func Claims(jwt secret.String) Object {
	_, rest, _ := strings.Cut(jwt.Reveal(), ".")
	payload, _, _ := strings.Cut(rest, ".")
	data, err := base64.RawURLEncoding.DecodeString(payload)
	if err != nil {
		return nil
	}
	return Parse(data)
}

// Find follows a dotted path. Names may have dots of their own, as Auth0's
// "https://example.com/roles" does, so the longest name that exists wins.
func (o Object) Find(path string) json.RawMessage {
	if value, ok := o[path]; ok {
		return value
	}
	for i := strings.LastIndexByte(path, '.'); i >= 0; i = strings.LastIndexByte(path[:i], '.') {
		if value, ok := o[path[:i]]; ok {
			return Parse(value).Find(path[i+1:])
		}
	}
	return nil
}

// Text returns a string, or a number as it was written.
func (o Object) Text(path string) string { return Text(o.Find(path)) }

// Text returns value if it is a string or a number, and otherwise "".
func Text(value json.RawMessage) string {
	var text string
	if json.Unmarshal(value, &text) == nil {
		return text
	}
	var number json.Number
	if json.Unmarshal(value, &number) == nil {
		return number.String()
	}
	return ""
}

// IsTrue accepts true, "true" and 1.
func (o Object) IsTrue(path string) bool {
	return string(o.Find(path)) == "true" || strings.EqualFold(o.Text(path), "true") || o.Text(path) == "1"
}

// List returns the texts in an array, or a lone text as a list of one. It is
// nil only if there is nothing at path.
func (o Object) List(path string) []string {
	value := o.Find(path)
	if value == nil {
		return nil
	}
	var items []json.RawMessage
	if json.Unmarshal(value, &items) != nil {
		items = []json.RawMessage{value}
	}
	texts := []string{}
	for _, item := range items {
		if text := Text(item); text != "" {
			texts = append(texts, text)
		}
	}
	return texts
}

// Time reads a claim that is a number of Unix seconds.
func (o Object) Time(name string) time.Time {
	seconds, err := strconv.ParseFloat(o.Text(name), 64)
	const year9999 = 253402300799
	inRange := seconds > 0 && seconds < year9999 // NaN is not
	if err != nil || !inRange {
		return time.Time{}
	}
	return time.UnixMilli(int64(math.Round(seconds * 1000)))
}

// FindAll is [Object.Find] for a path that may lead through arrays, as groups.name does
// in {"groups": [{"name": "a"}]}. It returns the items of every array at the
// end, and is nil only if there is nothing at path.
func (o Object) FindAll(path string) []json.RawMessage {
	if value, ok := o[path]; ok {
		return items(value)
	}
	for i := strings.LastIndexByte(path, '.'); i >= 0; i = strings.LastIndexByte(path[:i], '.') {
		value, ok := o[path[:i]]
		if !ok {
			continue
		}
		parents := items(value)
		if len(parents) == 0 {
			return parents // an empty array lists none
		}
		var found []json.RawMessage
		for _, parent := range parents {
			if children := Parse(parent).FindAll(path[i+1:]); found == nil {
				found = children
			} else {
				found = append(found, children...)
			}
		}
		return found
	}
	return nil
}

// items returns the items of an array, or any other value as the only one. It is never nil.
func items(value json.RawMessage) []json.RawMessage {
	var list []json.RawMessage
	if json.Unmarshal(value, &list) != nil || list == nil {
		return []json.RawMessage{value}
	}
	return list
}

// Values is [Object.List], but also gives true and false as text.
func (o Object) Values(path string) []string {
	if value := string(o.Find(path)); value == "true" || value == "false" {
		return []string{value}
	}
	return o.List(path)
}
