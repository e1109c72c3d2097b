package servicetoken

import (
	"bytes"
	"regexp"
	"strings"
	"unicode"
)

// A quotable is a secret that a text may quote, with any of its characters escaped as for JSON, HTML or an address.
type quotable struct {
	secret string
	// plain is its longest part that nobody escapes.
	plain string
}

const (
	// leastSecret keeps us from finding a password such as "1" everywhere.
	leastSecret = 8
	// anyEscape matches a character in JSON, in Python, in HTML, in an address, or a space in a form.
	anyEscape = `(?:\\+u[[:xdigit:]]{4}){1,2}|\\+x[[:xdigit:]]{2}|&#?\w{1,8};|(?:%[[:xdigit:]]{2}){1,4}|\+`
	// anyBeyondASCII matches such a character, also if a server has read each of its bytes as one, in Latin-1.
	anyBeyondASCII = `(?:` + anyEscape + `|[^[:ascii:]]){1,4}`
	// longestEscape is above what one byte becomes, even in JSON within JSON.
	longestEscape = 12
)

func mayBeEscaped(r rune) bool {
	isAlphanumeric := 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9'
	return !isAlphanumeric && r != '-' && r != '_' && r != '.'
}

func newQuotable(secret string) quotable {
	q := quotable{secret: secret}
	for part := range strings.FieldsFuncSeq(secret, mayBeEscaped) {
		if len(part) > len(q.plain) {
			q.plain = part
		}
	}
	return q
}

func (q quotable) longestSpelling() int { return longestEscape * len(q.secret) }

// mayBeIn is quick, and false for nearly every text.
func (q quotable) mayBeIn(text []byte) bool {
	return len(q.secret) >= leastSecret && len(text) >= len(q.secret) && bytes.Contains(text, []byte(q.plain))
}

// mask writes asterisks over each quotation in text.
func (q quotable) mask(text []byte) {
	var pattern strings.Builder
	for _, r := range q.secret {
		switch itself := regexp.QuoteMeta(string(r)); {
		case r > unicode.MaxASCII:
			pattern.WriteString(anyBeyondASCII)
		case mayBeEscaped(r):
			pattern.WriteString(`(?:` + anyEscape + `|\\*` + itself + `)`)
		default:
			pattern.WriteString(itself)
		}
	}
	for _, span := range regexp.MustCompile(pattern.String()).FindAllIndex(text, -1) {
		copy(text[span[0]:], strings.Repeat("*", span[1]-span[0]))
	}
}

func (q quotable) maskText(text string) string {
	if len(text) < len(q.secret) || !q.mayBeIn([]byte(text)) {
		return text
	}
	masked := []byte(text)
	q.mask(masked)
	return string(masked)
}
