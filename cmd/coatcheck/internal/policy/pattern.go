package policy

import (
	"fmt"
	"regexp"
	"regexp/syntax"
	"slices"
	"strings"

	"golang.org/x/text/unicode/norm"
)

// A pattern is a route's regular expression. We cannot say what every path that
// it matches has in common, so it is tried on a path's spellings, from the most literal to the barest.
type pattern struct {
	exact, folded *regexp.Regexp
	// prefix is the text with which every path that it matches begins.
	prefix string
	// lacksSlash is whether it can match no path, since it must begin with something else.
	lacksSlash bool
}

func newPattern(text string, public bool) (p *pattern, err error) {
	parsed, err := syntax.Parse(text, syntax.Perl)
	if err != nil {
		return nil, fmt.Errorf("pattern: %w", err)
	}
	prefix, anchored := literalPrefix(parsed)
	if public && !anchored {
		return nil, fmt.Errorf("a public pattern must start with ^, in each of its alternatives, or it opens every path that holds it: write pattern: '%s'", anchor(text))
	}
	p = &pattern{prefix: "/", lacksSlash: prefix != "" && prefix[0] != '/'}
	if strings.HasPrefix(prefix, "/") {
		p.prefix = prefix
	}
	p.exact, err = regexp.Compile(text)
	if err == nil {
		p.folded, err = regexp.Compile("(?i)" + text)
	}
	return p, err
}

// anchor returns what the writer of a pattern that has no ^ is likely to have meant.
func anchor(text string) string {
	text = strings.ReplaceAll(text, "'", "''")
	switch {
	case strings.Contains(text, "|"):
		return "^(?:" + strings.ReplaceAll(strings.TrimPrefix(text, "^"), "|^", "|") + ")"
	case strings.HasPrefix(text, "/"):
		return "^" + text
	default:
		return "^/.*" + text
	}
}

// literalPrefix reports whether every match of re is at the start of the text, and returns what each then begins with.
// [regexp.Regexp.LiteralPrefix] knows that only for the simplest expressions.
func literalPrefix(re *syntax.Regexp) (prefix string, anchored bool) {
	switch re.Op {
	case syntax.OpBeginText:
		return "", true
	case syntax.OpCapture:
		return literalPrefix(re.Sub[0])
	case syntax.OpAlternate:
		for i, alternative := range re.Sub {
			own, anchored := literalPrefix(alternative)
			if !anchored {
				return "", false
			}
			if i == 0 {
				prefix = own
			}
			for !strings.HasPrefix(own, prefix) {
				prefix = prefix[:len(prefix)-1]
			}
		}
		return strings.ToValidUTF8(prefix, ""), true
	case syntax.OpConcat:
		if re.Sub[0].Op != syntax.OpBeginText {
			return literalPrefix(re.Sub[0])
		}
		prefix, _ = leadingText(re.Sub[1:])
		return prefix, true
	default:
		return "", false
	}
}

// leadingText returns the literal text that a sequence starts with, and reports whether that is all of it.
func leadingText(sequence []*syntax.Regexp) (text string, whole bool) {
	for _, part := range sequence {
		switch {
		case part.Op == syntax.OpLiteral && part.Flags&syntax.FoldCase != 0:
			text += strings.ToLower(string(part.Rune))
		case part.Op == syntax.OpLiteral:
			text += string(part.Rune)
		case part.Op == syntax.OpCapture, part.Op == syntax.OpConcat:
			inner, whole := leadingText(part.Sub)
			text += inner
			if !whole {
				return text, false
			}
		default:
			return text, false
		}
	}
	return text, true
}

// spellings are the distinct texts that apps could match a pattern against.
type spellings struct {
	// bare are those of the path's outline, and all has those too.
	bare, all []string
	longest   int
}

func (p *path) spell() *spellings {
	if p.spellings == nil {
		bare := "/" + strings.Join(p.names, "/")
		decoded, _ := decodeFully(p.plain) // if that fails, the outline is open
		s := &spellings{bare: []string{bare, bare + "/"}}
		for _, text := range [...]string{bare, bare + "/", p.literal, p.plain, norm.NFC.String(decoded)} {
			if !slices.Contains(s.all, text) {
				s.all, s.longest = append(s.all, text), max(s.longest, len(text))
			}
		}
		p.spellings = s
	}
	return p.spellings
}

// match reports whether every app reads the path as one that matches, and whether some app could.
// A public pattern that the path does not match as it stands opens nothing, and so leaves no doubt.
func (re *pattern) match(p *path, public bool) (sure, possible bool) {
	if !re.exact.MatchString(p.plain) {
		return false, !public && re.mayMatch(p)
	}
	if p.open || !re.exact.MatchString(p.literal) {
		return false, true
	}
	// The barest spelling has no accents, which such a pattern may name.
	return !isASCII(re.exact.String()) || slices.ContainsFunc(p.spell().bare, re.folded.MatchString), true
}

// mayMatch is for a path that could be under the pattern's prefix.
func (re *pattern) mayMatch(p *path) bool {
	return p.open || slices.ContainsFunc(p.spell().all, re.folded.MatchString)
}
