package mcp

import (
	"net/url"
	"strings"
	"testing"
)

func TestWhichResourceIsIndicated(t *testing.T) {
	outer, inner := resourceFor("/mcp/"), resourceFor("/mcp/admin")
	s := &Server{config: Config{Resources: []*Resource{outer, inner}}}
	for addresses, want := range map[string]*Resource{
		"https://a.example/mcp":                             outer,
		"HTTPS://A.example:443/mcp/?a=b":                    outer,
		"https://a.example/mcp/administer":                  outer,
		"https://a.example/mcp https://a.example/mcp/sse":   outer,
		"https://a.example/mcp/admin/sse":                   inner,
		"https://a.example/mcp https://a.example/mcp/admin": nil,
		"https://a.example/mcp https://b.example/mcp":       nil,
		"https://a.example/mcp/admin/..":                    nil,
		"https://a.example/mcp%2Fadmin":                     nil,
		"https://a.example/mcp2":                            nil,
		"https://a.example:8443/mcp":                        nil,
		"http://a.example/mcp":                              nil,
		"/mcp":                                              nil,
	} {
		got, err := s.indicated(url.Values{"resource": strings.Fields(addresses)})
		if refused := codeOf(err) == invalidTarget; got != want || refused != (want == nil) {
			t.Errorf("%s: got %v, %v", addresses, got, err)
		}
	}
}
