package convert

import (
	"encoding/json"
	"strconv"
	"strings"
	"time"
)

// A field is part of an old record's JSON, or nil if the record lacks it. A
// field of the wrong type reads as zero.
type field json.RawMessage

// at follows a dotted path. A member whose own name is the rest of the path wins.
func (f field) at(path string) field {
	var members map[string]json.RawMessage
	if path == "" || json.Unmarshal(f, &members) != nil {
		return nil
	}
	if member, ok := members[path]; ok {
		return field(member)
	}
	first, rest, _ := strings.Cut(path, ".")
	return field(members[first]).at(rest)
}

// text returns a string, or a number with all of its digits.
func (f field) text() string {
	var text string
	var number json.Number
	if json.Unmarshal(f, &text) != nil && json.Unmarshal(f, &number) == nil {
		return number.String()
	}
	return text
}

// list returns the texts in an array, or a lone text as a list of one.
func (f field) list() (texts []string) {
	var items []json.RawMessage
	if json.Unmarshal(f, &items) != nil {
		items = []json.RawMessage{json.RawMessage(f)}
	}
	for _, item := range items {
		if text := field(item).text(); text != "" {
			texts = append(texts, text)
		}
	}
	return texts
}

func (f field) time() time.Time {
	// This is the year 5138 in seconds, and 1973 in milliseconds.
	const largestSeconds = 1e11
	switch n, _ := strconv.ParseFloat(f.text(), 64); {
	case n > 0 && n < largestSeconds:
		return time.Unix(int64(n), 0)
	case n > 0 && n < 1000*largestSeconds:
		return time.UnixMilli(int64(n))
	}
	t, _ := time.Parse(time.RFC3339, f.text())
	return t
}
