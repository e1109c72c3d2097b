package oauth2proxy

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"regexp/syntax"
	"slices"
	"strings"
)

// This file keeps a small input from costing much memory.

const (
	maxItems     = 2000
	maxItemBytes = 16 << 10
	// maxPatternSteps bounds all skip rules together. Compiled, each step takes up to about 200 bytes.
	maxPatternSteps = 200_000
	// maxResultBytes is the most that the server reads.
	maxResultBytes = 1 << 20
)

var errTooLarge = errors.New("the result would be over 1 MiB, which the server does not read: join skip rules, or use fewer groups, upstreams or issuers")

// checkSizes applies the same limits to the file, the flags and the variables.
func (s *source) checkSizes() error {
	for _, key := range slices.Sorted(maps.Keys(s.values)) {
		items := s.values[key]
		if len(items) > maxItems {
			return fmt.Errorf("%s has over %d items", key, maxItems)
		}
		if slices.ContainsFunc(items, func(item string) bool { return len(item) > maxItemBytes }) {
			return fmt.Errorf("%s has a value of over %d KiB", key, maxItemBytes>>10)
		}
	}
	return nil
}

// fits counts a line of the result that is one of many, such as a rule for each
// group at each issuer. Once it reports false, the conversion fails.
func (c *converter) fits(texts ...string) bool {
	c.resultBytes += len("  - \n")
	for _, text := range texts {
		c.resultBytes += len(text)
	}
	return c.resultBytes <= maxResultBytes
}

// steps estimates a pattern's size once it is compiled, when a{1000} is a thousand of a.
func steps(re *syntax.Regexp) int {
	n := 1
	if re.Op == syntax.OpLiteral {
		n = len(re.Rune)
	}
	for _, sub := range re.Sub {
		n += steps(sub)
	}
	return n * max(1, re.Min, re.Max)
}

var (
	// A string that is never closed matches too, so that no text is scanned twice.
	stringOrComment = regexp.MustCompile(`(?s)"""(?:\\.?|[^\\])*?(?:"{3,5}|$)|'{3}.*?(?:'{3,5}|$)|"(?:\\.|[^"\\\n])*"?|'[^'\n]*'?|#[^\n]*`)
	// nesting is a dotted name, an inline table, or a bracket that starts no option's list.
	nesting = regexp.MustCompile(`[.{]|(?:^|[^=\s])\s*\[`)
)

// nestedLine returns the first line of a TOML file that nests anything, or 0.
// No option does, and the parser's memory grows with the square of the depth.
func nestedLine(content string) int {
	bare := stringOrComment.ReplaceAllStringFunc(content, func(text string) string {
		return "x" + strings.Repeat("\n", strings.Count(text, "\n"))
	})
	found := nesting.FindStringIndex(bare)
	if found == nil {
		return 0
	}
	return 1 + strings.Count(bare[:found[1]], "\n")
}
