package policy

import (
	"net/http"
	"slices"
	"strings"
)

// maxMethods is how many a request may name before we stop counting, and take it for any.
const maxMethods = 8

// anyOther stands for each method that no route names.
const anyOther = ""

// methodsOf returns the methods that the app could take r for. The first is the real one.
func (p *Policy) methodsOf(r *Request, readsForms bool) []string {
	found := methodSet{anything: len(r.Methods) == 0}
	for _, method := range r.Methods {
		found.add(method)
	}
	if p.methodOverride {
		isPost := func(method string) bool { return strings.EqualFold(method, http.MethodPost) }
		if readsForms && slices.ContainsFunc(found.names, isPost) && mayBeForm(r.Header) {
			found.anything = true // we read no bodies
		}
		found.addOverrides(r)
	}
	if !found.anything {
		return found.names
	}
	return slices.Concat(found.names[:min(len(found.names), 1)], []string{anyOther}, p.methods)
}

type methodSet struct {
	names []string
	// anything is whether we cannot tell.
	anything bool
}

func (s *methodSet) add(list string) {
	for method := range strings.SplitSeq(list, ",") {
		method = strings.TrimSpace(method)
		if s.anything || slices.Contains(s.names, method) {
			continue
		}
		s.names = append(s.names, method)
		isName := method != "" && strings.Trim(Lower(method), "abcdefghijklmnopqrstuvwxyz-") == ""
		s.anything = !isName || len(s.names) > maxMethods
	}
}

// addOverrides adds what frameworks take in place of the real method.
func (s *methodSet) addOverrides(r *Request) {
	for name, values := range r.Header {
		if isOverrideHeader(name) {
			s.add(strings.Join(values, ","))
		}
	}
	// Not url.ParseQuery: it gives up on a long or malformed query, and the app's parser may not.
	for param := range strings.FieldsFuncSeq(r.URL.RawQuery, func(c rune) bool { return c == '&' || c == ';' }) {
		if key, value, _ := strings.Cut(param, "="); isOverrideKey(key) {
			s.add(unescape(value, everything))
		}
	}
}

// mayBeForm is true for a body of no stated type too, which Rack reads as a form.
func mayBeForm(h http.Header) bool {
	types := Lower(strings.Join(h["Content-Type"], ","))
	return !strings.Contains(types, "/") || strings.Contains(types, "x-www-form-urlencoded") || strings.Contains(types, "multipart/")
}

func isOverrideHeader(name string) bool {
	if name == "" || Lower(name[:1]) != "x" {
		return false
	}
	plain := PlainName(name)
	return plain == "x-http-method-override" || plain == "x-http-method" || plain == "x-method-override"
}

// isOverrideKey matches _method, and what parsers turn into that: PHP reads
// a dot as _ and stops at a NUL, and many take _method[] or [_method] for it.
func isOverrideKey(key string) bool {
	if strings.Contains(key, "%") {
		key = unescape(key, everything)
	}
	key = strings.TrimLeft(key, " +[?")
	if end := strings.IndexAny(key, "[]\x00"); end >= 0 {
		key = key[:end]
	}
	return strings.EqualFold(key, "_method") || strings.EqualFold(key, ".method")
}
