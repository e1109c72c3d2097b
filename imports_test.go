package coatcheck_test

import (
	"os/exec"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/coatcheck/coatcheck"

// layers lists the packages from the top down. An import never points up. A
// name covers the packages under it, and "." is the root package.
var layers = [][]string{
	{"cmd", "examples", "e2e", "docs", "cmd/coatcheck/internal/testing/simulation", "internal/testing/golden"},
	{"internal/server/demo"},
	{"internal/server/doctor"},
	{"cmd/coatcheck/internal/serve"},
	{"cmd/coatcheck/internal/gateway", "cmd/coatcheck/internal/policy", "internal/testing/randomroutes", "cmd/coatcheck/internal/mcp", "cmd/coatcheck/internal/api", "cmd/coatcheck/internal/config", "cmd/coatcheck/internal/convert", "cmd/coatcheck/internal/convert/oauth2proxy"},
	{"login/logintest", "internal/server/operator"},
	{"legacy", "metrics", "sessiontest", "internal/server/backend"},
	{"login"},
	{"vault"},
	{"internal/grant", "internal/web/pages"},
	{"provider"},
	{"."},
	{"internal/bridge"},
	{"internal/session"},
	{"internal/onetime", "internal/attempts"},
	{"internal/record", "internal/web/cookies"},
	{"store/memstore", "store/sqlitestore", "store/redisstore", "store/dynamostore", "store/pgstore", "store/mysqlstore", "store/storetest", "keyring/awskms"},
	{"internal", "store", "keyring", "event", "secret", "deploy"},
}

func layerOf(pkg string) (layer int, ok bool) {
	name := strings.TrimPrefix(strings.TrimPrefix(pkg, module), "/")
	if name == "" {
		name = "."
	}
	layer = slices.IndexFunc(layers, func(names []string) bool {
		return slices.ContainsFunc(names, func(n string) bool { return name == n || strings.HasPrefix(name, n+"/") })
	})
	return layer, layer >= 0
}

func goList(t *testing.T, args ...string) []string {
	t.Helper()
	out := must(exec.CommandContext(t.Context(), "go", append([]string{"list"}, args...)...).Output())(t)
	return strings.Split(strings.TrimSpace(string(out)), "\n")
}

func TestImportsPointDown(t *testing.T) {
	for _, line := range goList(t, "-f", `{{.ImportPath}} {{join .Imports " "}}`, "./...") {
		fields := strings.Fields(line)
		from, ok := layerOf(fields[0])
		if !ok {
			t.Errorf("%s has no layer", fields[0])
		}
		for _, imported := range fields[1:] {
			if to, _ := layerOf(imported); strings.HasPrefix(imported, module) && to < from {
				t.Errorf("%s imports %s, which is above it", fields[0], imported)
			}
		}
	}
}

func TestSessionsInMemoryLinkNoThirdPartyModule(t *testing.T) {
	modules := goList(t, "-deps", "-f", "{{with .Module}}{{.Path}}{{end}}", ".", "./store/memstore", "./keyring", "./event")
	modules = slices.DeleteFunc(modules, func(m string) bool { return m == "" })
	if got := slices.Compact(modules); !slices.Equal(got, []string{module}) {
		t.Errorf("the modules are %v", got)
	}
}

func TestTheEngineKnowsNothingOfHTTP(t *testing.T) {
	if slices.Contains(goList(t, "-deps", "./internal/session"), "net/http") {
		t.Error("internal/session links net/http")
	}
}
