package policy

import (
	"errors"
	"fmt"
	"iter"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

// A Header is an entry under "headers".
type Header struct{ Name, Template string }

// Headers are those of one route.
type Headers []Header

var (
	headerName  = regexp.MustCompile(`^[A-Za-z0-9_.-]+$`)
	placeholder = regexp.MustCompile(`\{(user|email|groups|session|access_token|id_token|(?:claim|token|token_base64)\.[^{}\s]+)\}`)
)

// reservedHeaders frame a message, choose its route, or would act on the browser in a check's answer.
var reservedHeaders = []string{
	"host", "connection", "keep-alive", "upgrade", "te", "trailer", "transfer-encoding", "content-length", "content-type",
	"cookie", "set-cookie", "location", "cache-control", "x-forwarded-for", "x-forwarded-host", "x-forwarded-proto",
}

// parseHeaders reads NAME=TEMPLATE items. An error quotes no template, which may hold a secret.
func parseHeaders(items []string) (all Headers, err error) {
	for _, item := range items {
		name, template, paired := strings.Cut(item, "=")
		h := Header{http.CanonicalHeaderKey(strings.TrimSpace(name)), strings.TrimSpace(template)}
		switch {
		case !paired || !headerName.MatchString(h.Name):
			return nil, errors.New(`each must be a header's name and a template, like {X-Webauth-User: "{email}"}`)
		case slices.Contains(reservedHeaders, PlainName(h.Name)):
			return nil, fmt.Errorf("%s cannot be set", h.Name)
		case strings.ContainsFunc(h.Template, unicode.IsControl):
			return nil, fmt.Errorf("%s has a line break or a control character", h.Name)
		case strings.ContainsAny(placeholder.ReplaceAllString(h.Template, ""), "{}"):
			return nil, fmt.Errorf("%s: braces must be one of {user}, {email}, {groups}, {session}, {access_token}, {id_token}, {claim.NAME}, {token.NAME} and {token_base64.NAME}", h.Name)
		}
		all = all.with(h)
	}
	return all, nil
}

// with returns a copy of hs, in which h replaces any other of its name.
func (hs Headers) with(h Header) Headers {
	return append(slices.DeleteFunc(slices.Clone(hs), func(old Header) bool { return PlainName(old.Name) == PlainName(h.Name) }), h)
}

// Fill returns the header's value, with each placeholder replaced by what lookUp gives for its name.
// It is "" if the header has placeholders, and all are empty.
func (h Header) Fill(lookUp func(name string) string) string {
	var value strings.Builder
	rest, isFilled := h.Template, !strings.Contains(h.Template, "{")
	for rest != "" { // every brace is a placeholder's
		fixed, after, found := strings.Cut(rest, "{")
		name, next, _ := strings.Cut(after, "}")
		value.WriteString(fixed)
		if found {
			text := lookUp(name)
			value.WriteString(text)
			isFilled = isFilled || text != ""
		}
		rest = next
	}
	if !isFilled {
		return ""
	}
	return value.String()
}

// Use reports whether some template has the placeholder.
func (hs Headers) Use(placeholder string) bool {
	return slices.ContainsFunc(hs, func(h Header) bool { return strings.Contains(h.Template, placeholder) })
}

// Have reports whether one of them has this name, in any spelling.
func (hs Headers) Have(name string) bool {
	return slices.ContainsFunc(hs, func(h Header) bool { return len(h.Name) == len(name) && PlainName(h.Name) == PlainName(name) })
}

// SetAuthorization reports whether one of them is Authorization.
func (hs Headers) SetAuthorization() bool {
	return slices.ContainsFunc(hs, func(h Header) bool { return h.Name == "Authorization" })
}

// SetsHeader reports whether the route itself, and not the site, gives the header of that name.
func (r *Route) SetsHeader(name string) bool {
	return slices.ContainsFunc(r.Route.Headers, func(item string) bool {
		own, _, _ := strings.Cut(item, "=")
		return strings.EqualFold(strings.TrimSpace(own), name)
	})
}

// SetsHeader reports whether name, in any spelling, is a header that some route gives
// the app. A client may send it on no route, since the app trusts it on one.
func (p *Policy) SetsHeader(name string) bool {
	return len(p.headers) > 0 && p.headers[PlainName(name)] != ""
}

// HeaderNames yields those headers.
func (p *Policy) HeaderNames() iter.Seq[string] { return maps.Values(p.headers) }

// PlainName returns a header's name as servers of the CGI kind read it.
func PlainName(name string) string {
	return strings.Map(func(r rune) rune {
		if r == '_' || r == '.' {
			return '-'
		}
		return r
	}, Lower(name))
}
