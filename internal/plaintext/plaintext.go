// Package plaintext checks the names that users give to things.
package plaintext

import (
	"strings"
	"unicode"
	"unicode/utf8"
)

// Line returns text without the spaces around it, and reports whether that is 1 to most characters on one line.
// It refuses what would let the text rearrange a page or a terminal around it.
func Line(text string, most int) (string, bool) {
	text = strings.TrimSpace(text)
	isOdd := func(r rune) bool {
		return r == utf8.RuneError || unicode.In(r, unicode.Cc, unicode.Zl, unicode.Zp, unicode.Bidi_Control)
	}
	isVisible := func(r rune) bool { return unicode.IsPrint(r) && r != ' ' }
	fits := utf8.RuneCountInString(text) <= most
	return text, fits && strings.ContainsFunc(text, isVisible) && !strings.ContainsFunc(text, isOdd)
}
