package jsonrpc

import (
	"bytes"
	"encoding/json"
	"iter"
	"strings"
	"unicode/utf8"
)

// These walk over text that [json.Valid] has accepted. They copy nothing, and
// unlike a decoder they show each key of an object, as often as it is there.

const space = " \t\r\n"

func isObject(value []byte) bool { return len(value) > 0 && value[0] == '{' }
func isArray(value []byte) bool  { return len(value) > 0 && value[0] == '[' }
func isString(value []byte) bool { return len(value) > 0 && value[0] == '"' }

// parse returns the value in data, or nil if data is no JSON.
func parse(data []byte) []byte {
	if !json.Valid(data) {
		return nil
	}
	return bytes.Trim(data, space)
}

// skipGap drops what stands between two keys or values.
func skipGap(text []byte) []byte {
	for len(text) > 0 && (text[0] <= ' ' || text[0] == ',' || text[0] == ':') {
		text = text[1:]
	}
	return text
}

// cut splits off the value that text starts with.
func cut(text []byte) (value, rest []byte) {
	end := 0
	switch text[0] {
	case '"':
		end = stringLength(text)
	case '{', '[':
		end = containerLength(text)
	default:
		for end < len(text) && strings.IndexByte(",]}"+space, text[end]) < 0 {
			end++
		}
	}
	return text[:end], skipGap(text[end:])
}

func stringLength(text []byte) int {
	i := 1
	for ; text[i] != '"'; i++ {
		if text[i] == '\\' {
			i++
		}
	}
	return i + 1
}

func containerLength(text []byte) int {
	for i, depth := 0, 0; ; i++ {
		switch text[i] {
		case '"':
			i += stringLength(text[i:]) - 1
		case '{', '[':
			depth++
		case '}', ']':
			if depth--; depth == 0 {
				return i + 1
			}
		}
	}
}

// members yields an object's keys, decoded, with their values. Anything else has none.
func members(object []byte) iter.Seq2[string, []byte] {
	return func(yield func(string, []byte) bool) {
		if !isObject(object) {
			return
		}
		for rest := skipGap(object[1:]); rest[0] != '}'; {
			var key, value []byte
			key, rest = cut(rest)
			value, rest = cut(rest)
			if !yield(textOf(key), value) {
				return
			}
		}
	}
}

// member returns the value of an object's first key of this name, or nil.
func member(object []byte, name string) []byte {
	for key, value := range members(object) {
		if key == name {
			return value
		}
	}
	return nil
}

// elements yields an array's values. Anything else has none.
func elements(array []byte) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		if !isArray(array) {
			return
		}
		for rest := skipGap(array[1:]); rest[0] != ']'; {
			var value []byte
			value, rest = cut(rest)
			if !yield(value) {
				return
			}
		}
	}
}

// textOf decodes a string. Anything else gives "".
func textOf(value []byte) string {
	if !isString(value) {
		return ""
	}
	if bytes.IndexByte(value, '\\') < 0 && utf8.Valid(value) {
		return string(value[1 : len(value)-1])
	}
	var text string
	_ = json.Unmarshal(value, &text) // it is a valid string
	return text
}

// rewrite returns an object with each value as change gives it. A nil one is left out.
func rewrite(object []byte, change func(key string, value []byte) []byte) []byte {
	out := []byte{'{'}
	for key, value := range members(object) {
		if value = change(key, value); value == nil {
			continue
		}
		if len(out) > 1 {
			out = append(out, ',')
		}
		quoted, _ := json.Marshal(key) // a string cannot fail
		out = append(append(append(out, quoted...), ':'), value...)
	}
	return append(out, '}')
}

// fold gives one spelling to all that some decoder takes for the same key, such as K, k and the Kelvin sign.
func fold(key string) string {
	for i := range len(key) {
		if key[i] >= utf8.RuneSelf {
			return strings.ToLower(strings.ToUpper(key))
		}
	}
	return strings.ToLower(key)
}
