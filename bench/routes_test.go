package bench

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// BenchmarkGatewayRoutes checks a page that is under one route of many. Every pattern must be tried on it.
func BenchmarkGatewayRoutes(b *testing.B) {
	var routes strings.Builder
	routes.WriteString("routes:\n")
	for i := range 1000 {
		fmt.Fprintf(&routes, "  - {path: /teams/%d/, allow: ['@example.com']}\n", i)
	}
	for i := range 100 {
		fmt.Fprintf(&routes, "  - {pattern: '^/teams/[0-9]+/reports/%d/.*[.]csv$', allow: ['group:ops']}\n", i)
	}
	file := configFile(b, routes.String())

	s, redis := newSite(b, time.Hour), testserver.Redis(b).URL
	checksOf := func(g gateway) contender {
		return withCPU(g, overHTTP(b, g.at(g.checkPath+"/teams/500/issues/1234"), s.crowd(g, users)))
	}
	// With no upstream, a check takes the request's path after its own, as Envoy sends it.
	s.upstream = ""
	many := s.coatcheck(redis, "--config", file)
	member := s.crowd(many, 1)[0]
	testserver.NewClient(b).Get(many.at(many.checkPath+"/teams/500/reports/99/all.csv"), "Cookie: "+member.cookie).Want(http.StatusForbidden)
	compare(row{work: "over HTTP: a check with 1,000 routes and 100 patterns, Redis", peer: "our own check, with none"},
		checksOf(many), checksOf(s.coatcheck(redis)))
}
