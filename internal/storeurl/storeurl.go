// Package storeurl reads the URLs that name stores, and never quotes their passwords.
package storeurl

import (
	"errors"
	"fmt"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Parse parses a URL that has one of the given schemes.
func Parse(raw string, schemes ...string) (*url.URL, *Params, error) {
	scheme, rest, _ := strings.Cut(raw, "://")
	if !slices.Contains(schemes, scheme) {
		return nil, nil, fmt.Errorf("the URL must start with %s://", strings.Join(schemes, ":// or "))
	}
	// The errors of net/url quote their input, so we give our own. An '@' past the
	// host means that a bare '/' or '?' has cut a password in two.
	malformed := errors.New("the URL is malformed: check its port, and percent-encode any of % / ? # @ ; and space in a password or parameter")
	endOfHost := strings.IndexAny(rest, "/?")
	hasCutPassword := endOfHost >= 0 && strings.Contains(rest[endOfHost:], "@")
	if hasCutPassword || strings.Contains(rest, "#") {
		return nil, nil, malformed
	}
	u, err := url.Parse(raw)
	if err != nil {
		return nil, nil, malformed
	}
	values, err := url.ParseQuery(u.RawQuery)
	if err != nil {
		return nil, nil, malformed
	}
	return u, &Params{values: values}, nil
}

var secretParam = regexp.MustCompile(`(?i)(?:pass|secret|token)\w*\s*=([^&]*)`)

// Mask returns raw with its passwords hidden. It works on the text, and hides
// too much rather than too little, since raw may be malformed.
func Mask(raw string) string {
	if strings.HasPrefix(raw, "sqlite:") {
		return raw
	}
	var secrets [][2]int
	if at := strings.LastIndexByte(raw, '@'); at >= 0 {
		start := 0
		if i := strings.Index(raw[:at], "://"); i >= 0 {
			start = i + len("://")
		}
		// With no colon, what looks like a user may be a password.
		start += strings.IndexByte(raw[start:at], ':') + 1
		secrets = append(secrets, [2]int{start, at})
	}
	for _, match := range secretParam.FindAllStringSubmatchIndex(raw, -1) {
		secrets = append(secrets, [2]int{match[2], match[3]})
	}
	slices.SortFunc(secrets, func(a, b [2]int) int { return a[0] - b[0] })

	var masked strings.Builder
	done := 0
	for _, s := range secrets {
		if s[0] >= done {
			masked.WriteString(raw[done:s[0]] + "xxxxx")
		}
		done = max(done, s[1])
	}
	return masked.String() + raw[done:]
}

// Params are a URL's parameters. Reading one takes it out, so that those left
// over can be refused. A parameter that is absent reads as zero.
type Params struct {
	values url.Values
	known  []string
	err    error
}

// Strings reads a parameter that may repeat.
func (p *Params) Strings(name string) []string {
	values := p.values[name]
	delete(p.values, name)
	p.known = append(p.known, name)
	return values
}

// String reads a parameter.
func (p *Params) String(name string) string {
	values := p.Strings(name)
	if len(values) == 0 {
		return ""
	}
	if len(values) > 1 || values[0] == "" {
		p.err = fmt.Errorf("the parameter %s must have one value", name)
	}
	return values[0]
}

// Bool reads true or false.
func (p *Params) Bool(name string) bool {
	return parse(p, name, "true or false", strconv.ParseBool)
}

// Count reads a number that is not negative.
func (p *Params) Count(name string) int {
	return int(parse(p, name, "a whole number", func(s string) (uint64, error) { return strconv.ParseUint(s, 10, 31) }))
}

// Duration reads a duration such as 500ms.
func (p *Params) Duration(name string) time.Duration {
	return parse(p, name, "a duration such as 500ms", time.ParseDuration)
}

func parse[T any](p *Params, name, want string, from func(string) (T, error)) (v T) {
	if text := p.String(name); text != "" {
		var err error
		if v, err = from(text); err != nil {
			p.err = fmt.Errorf("the parameter %s must be %s", name, want)
		}
	}
	return v
}

// Rest takes out the unread parameters, as a query for another parser.
func (p *Params) Rest() string {
	defer clear(p.values)
	return strings.ReplaceAll(p.values.Encode(), "+", "%20")
}

// Err reports a bad value, or a parameter that nobody has read.
func (p *Params) Err() error {
	if unknown := slices.Sorted(maps.Keys(p.values)); len(unknown) > 0 {
		return fmt.Errorf("unknown parameter %q: the known ones are %s", unknown[0], strings.Join(p.known, ", "))
	}
	return p.err
}
