package policy

import (
	"net/url"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
)

func TestWhichSpellingsAreRefused(t *testing.T) {
	const odd = `/a%2fb/../admin/x /x/..;/admin /x/%252e%252e/y /x\..\y /x/.%09./y /x/%c0%ae%c0%ae/y /x/%25u002e%25u002e/y /x/%EF%BC%8E%EF%BC%8E/y
		/x/%252%09e%252%09e/y /x/%25252525252525252525252e/y //host/admin /./admin /;x/admin /%20/admin /ad%09min `
	ops := []string{"group:ops", "group:root"}
	for name, c := range map[string]struct {
		routes          []config.Route
		refused, passed string
	}{
		"no routes":     {nil, "", odd},
		"routes alike":  {[]config.Route{{Path: "/admin/", Passive: true, Upstream: "http://other.test"}}, "", odd + "/Admin"},
		"the same rule": {[]config.Route{{Path: "/admin/", Allow: ops}, {Path: "/", Allow: []string{ops[1], ops[0]}}}, "", odd},
		"another host":  {[]config.Route{{Host: "ops.test", Path: "/admin/", Allow: ops}}, "", odd},
		"a whole host":  {[]config.Route{{Host: "app.test", Path: "/", Public: true}, {Path: "/docs/"}}, "", odd},
		"rules": {
			[]config.Route{{Path: "/admin/", Allow: ops}, {Path: "/api/keys/", Allow: ops}},
			odd + `/Admin /%61dmin/x /admin%2Fx /admin;x /admin./x /admin%20/x /admin+ /admin%00x /admin#x /admin%3F /adm%C4%B1n /ad%C2%ADmin
				/api//keys /api;v=1/x /api/%E2%84%AAeys /api/keys/../x`,
			`/ /admin /admin/ /admin/A%2Fb /admin/x//y;z /administrator /admin.css /api/ /api/projects/a%2Fb /api/projects//x /api/x;v=1
				/a%20page /a%2Fb /caf%C3%A9 /caf%E9 /%F0%9F%98%80 /.well-known/x /x/a..b /x/100%25 /x/a%0Ab /x/admin /x?/../admin`,
		},
		"public": {
			[]config.Route{{Path: "/assets/", Public: true}, {Path: "/café au lait/", Public: true}},
			odd + "/%61ssets/x /assets%2Fx /Assets/x /assets../x /assets/../x /assets//x",
			"/assets /assets/ /assets/a%2Fb /assets/x//A.js /caf%c3%a9%20au%20lait/x",
		},
		"token": {
			[]config.Route{{Path: "/api/", Tokens: []string{"acme"}, Upstream: "https://api.test"}},
			"/api/../x /api%2Fx /x/../api/", "/api/projects/a%2Fb",
		},
		"a replaced path": {
			[]config.Route{{Path: "/v2/", Upstream: "http://app.test/"}, {Path: "/v2/admin/", Upstream: "http://app.test/admin/", Allow: ops}},
			"/v2//host/admin/ /v2/%2Fadmin /v2/Admin", "/v2/x//y",
		},
	} {
		p := compile(t, c.routes...)
		for want, targets := range map[bool]string{true: c.refused, false: c.passed} {
			for target := range strings.FieldsSeq(targets) {
				u, err := url.ParseRequestURI(target)
				if err != nil {
					t.Fatal(err)
				}
				if got := p.Decide(Request{Host: "app.test", URL: u}).Refusal != nil; got != want {
					t.Errorf("%s: %s is refused: %v", name, target, got)
				}
			}
		}
	}
}
