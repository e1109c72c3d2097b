package jsonrpc

import (
	"bytes"
	"strconv"
	"unicode"
	"unicode/utf16"
)

const (
	maxDepth = 256
	// maxKeys bounds what it takes to find one twice.
	maxKeys = 100_000
)

// Each of these is valid JSON, which parsers read in different ways.
var (
	errSurrogate = invalid(`a string has half of a surrogate pair, such as \ud800`)
	errRange     = invalid("a number is too large for 64 bits of floating point")
	errTooDeep   = invalid("the message is nested more than 256 deep")
	errTooWide   = invalid("an object has more than 100,000 keys")
)

// checkValue refuses what is ambiguous in the value that text starts with, and returns what follows it.
func checkValue(text []byte, depth int) (rest []byte, err error) {
	switch {
	case isObject(text), isArray(text):
		return checkContainer(text, depth+1)
	case isString(text):
		value, rest := cut(text)
		return rest, checkEscapes(value)
	default:
		value, rest := cut(text)
		return rest, checkRange(value)
	}
}

func checkContainer(text []byte, depth int) (rest []byte, err error) {
	if depth > maxDepth {
		return nil, errTooDeep
	}
	seen := map[string]bool{}
	for rest = skipGap(text[1:]); rest[0] != '}' && rest[0] != ']'; {
		if isObject(text) {
			var key []byte
			key, rest = cut(rest)
			if err := checkKey(key, seen); err != nil {
				return nil, err
			}
		}
		rest, err = checkValue(rest, depth)
		if err != nil {
			return nil, err
		}
	}
	return skipGap(rest[1:]), nil
}

func checkKey(key []byte, seen map[string]bool) error {
	name := fold(textOf(key))
	switch {
	case seen[name]:
		return &Error{InvalidRequest, "an object has a key twice, or in two letter cases", textOf(key)}
	case len(seen) == maxKeys:
		return errTooWide
	}
	seen[name] = true
	return checkEscapes(key)
}

// checkEscapes refuses half a surrogate pair. Go reads each as U+FFFD, and others keep them apart.
func checkEscapes(text []byte) error {
	for {
		_, escape, found := bytes.Cut(text, []byte(`\`))
		if !found {
			return nil
		}
		text = escape[1:]
		if first := codeUnit(escape); utf16.IsSurrogate(first) {
			next, isEscape := bytes.CutPrefix(escape[len("ud800"):], []byte(`\`))
			if !isEscape || utf16.DecodeRune(first, codeUnit(next)) == unicode.ReplacementChar {
				return errSurrogate
			}
			text = next[1:]
		}
	}
}

// codeUnit returns the value of an escape such as u00e9, or zero for any other kind.
func codeUnit(escape []byte) rune {
	if escape[0] != 'u' {
		return 0
	}
	unit, _ := strconv.ParseUint(string(escape[1:5]), 16, 16) // the text is valid
	return rune(unit)
}

// checkRange refuses a number that is an error in Go, and infinity in JavaScript and Python.
func checkRange(value []byte) error {
	isWord := value[0] > '9' // true, false or null
	if isWord {
		return nil
	}
	if _, err := strconv.ParseFloat(string(value), 64); err != nil {
		return errRange
	}
	return nil
}
