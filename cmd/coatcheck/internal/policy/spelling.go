package policy

import (
	"cmp"
	"net/url"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"
)

// An outline is what is left of a path however an app normalises it.
//
// Apps decode, split, cut, trim, fold and resolve paths, each in its own order.
// We do not try their readings one by one. We take every step that loses
// information as far as it goes, so that spellings which any mix of those steps
// could make equal have equal names. Where the outcome depends on the order, we
// stop, and assume that anything may follow.
type outline struct {
	// names are the leading segments, each in its barest form.
	names []string
	// open is whether anything at all may follow the names.
	open bool
	// climbs is whether a segment could become "..". Then no name is sure to stay.
	climbs bool
}

func outlineOf(path string) outline {
	decoded, ok := decodeFully(path)
	if !ok {
		return outline{open: true, climbs: true}
	}
	decoded = strings.ReplaceAll(decoded, `\`, "/")
	decoded = strings.TrimSuffix(strings.TrimPrefix(decoded, "/"), "/")

	var o outline
	if decoded == "" {
		return o
	}
	for segment := range strings.SplitSeq(decoded, "/") {
		name, cut := bareName(segment)
		// A control character may end the path, or vanish: from a name, or from within an escape.
		control := strings.ContainsFunc(segment, unicode.IsControl)
		switch {
		case name == "" && strings.Count(segment, ".") > 1, control && strings.Contains(segment, "%"):
			return outline{open: true, climbs: true}
		case o.open:
			// Only a climb still matters.
		case name == "" || control:
			// The segment may vanish, or make a host of the next, as in //host/path.
			o.open = true
		default:
			o.names = append(o.names, name)
			o.open = cut
		}
	}
	return o
}

// mayBeUnder reports whether some app could read the path as dir, or as under it.
func (o outline) mayBeUnder(dir outline) bool {
	for i, name := range dir.names {
		if i == len(o.names) {
			return o.open
		}
		if o.names[i] != name {
			return false
		}
	}
	return true
}

// bareName returns a segment with no case, accents, invisible characters, outer
// spaces or final dots. Cut is whether it had more after a character at which
// apps stop reading: that of parameters, a query, a fragment or a C string's end.
func bareName(segment string) (name string, cut bool) {
	end := strings.IndexFunc(segment, func(r rune) bool { return r == ';' || r == '?' || r == '#' || unicode.IsControl(r) })
	if end >= 0 {
		segment = segment[:end]
	}
	if !isASCII(segment) {
		segment = cases.Fold().String(strings.ToUpper(strings.Map(dropInvisible, segment)))
	}
	// A form decoder reads + as a space.
	return Lower(strings.TrimRight(strings.TrimLeft(segment, " +"), " +.")), end >= 0
}

func dropInvisible(r rune) rune {
	if r == utf8.RuneError || unicode.IsMark(r) || !unicode.IsPrint(r) {
		return -1
	}
	return r
}

func isASCII(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return r > unicode.MaxASCII })
}

// Lower folds only ASCII. By Unicode's rules the Kelvin sign would pass for a k.
func Lower(s string) string {
	return strings.Map(func(r rune) rune {
		if 'A' <= r && r <= 'Z' {
			return r + 'a' - 'A'
		}
		return r
	}, s)
}

// unescape decodes each %2e, and each %u002e of some servers, whose text is wanted.
// It leaves a broken escape as it is, as lax servers do.
func unescape(s string, wanted func(string) bool) string {
	var out strings.Builder
	for {
		before, after, found := strings.Cut(s, "%")
		out.WriteString(before)
		if !found {
			return out.String()
		}
		if text, length := readEscape(after); length > 0 && wanted(text) {
			out.WriteString(text)
			s = after[length:]
		} else {
			out.WriteByte('%')
			s = after
		}
	}
}

// readEscape reads what follows a percent sign. The length is zero if that is no escape.
func readEscape(s string) (text string, length int) {
	if len(s) >= len("u002e") && Lower(s[:1]) == "u" {
		if n, err := strconv.ParseUint(s[1:len("u002e")], 16, 16); err == nil {
			return string(rune(n)), len("u002e")
		}
	}
	if len(s) >= len("2e") {
		if n, err := strconv.ParseUint(s[:len("2e")], 16, 8); err == nil {
			return string([]byte{byte(n)}), len("2e")
		}
	}
	return "", 0
}

func everything(string) bool { return true }

// maxDecodings bounds the work that one path can cause.
const maxDecodings = 8

// decodeFully undoes escapes, and Unicode's look-alikes such as a full-width
// dot, until none is left. It reports false if it cannot tell what would be left.
func decodeFully(path string) (string, bool) {
	if isASCII(path) && !strings.Contains(path, "%") {
		return path, true
	}
	for range maxDecodings {
		next := unescape(norm.NFKD.String(path), everything)
		if next == path {
			return path, !hasOverlongUTF8(path)
		}
		path = next
	}
	return "", false
}

// hasOverlongUTF8 reports whether a lax decoder could find ASCII, such as a dot
// or a slash, in bytes that are not ASCII.
func hasOverlongUTF8(s string) bool {
	for _, start := range [...]string{"\xc0", "\xc1", "\xe0\x80", "\xe0\x81", "\xf0\x80", "\xf8\x80", "\xfc\x80"} {
		if strings.Contains(s, start) {
			return true
		}
	}
	return false
}

// literalPath returns the path as the strictest app reads it. To that app,
// /%61ssets/ is not /assets/. Only what a browser has to escape is decoded.
func literalPath(u *url.URL) string {
	raw := RawPath(u)
	if !strings.Contains(raw, "%") {
		return raw
	}
	return unescape(raw, func(c string) bool { return c[0] > unicode.MaxASCII || strings.ContainsAny(c, " \"<>^`{|}") })
}

// RawPath returns the path as the client spelt it.
func RawPath(u *url.URL) string { return cmp.Or(u.RawPath, u.EscapedPath()) }

// isUnder reports whether path is dir, or under it. Dir has no final slash.
func isUnder(path, dir string) bool {
	rest, ok := strings.CutPrefix(path, dir)
	atBoundary := rest == "" || rest[0] == '/'
	return ok && atBoundary
}

// MayBeUnder reports whether some server could read path as dir, or as under it.
func MayBeUnder(path, dir string) bool { return outlineOf(path).mayBeUnder(outlineOf(dir)) }
