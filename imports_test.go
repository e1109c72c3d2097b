package coatcheck_test

import (
	"os/exec"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/coatcheck/coatcheck"

// layers names every package, from the top down. An import points strictly
// down. "." is the root package, and "~" is cmd/coatcheck/internal.
var layers = [][]string{
	// The binary.
	{"cmd/coatcheck", "~/testing/entrances", "~/testing/golden", "~/testing/manual", "~/testing/simulation", "internal/testing/golden"},
	{"~/demo", "~/operate/doctor"},
	{"~/serve"},
	{"~/gateway", "~/api", "~/convert", "~/convert/oauth2proxy", "~/testing/randomroutes"},
	{"~/mcp"},
	{"~/servicetoken"},
	{"~/policy", "~/operate", "~/operate/storecopy"},
	{"~/config", "~/mcp/jsonrpc", "~/serve/httplimits", "~/serve/logqueue"},

	// What programs import.
	{"clients/pack", "deploy/aws", "examples/basic", "examples/login", "examples/password", "examples/sso"},
	{"legacy/connectsession", "legacy/dynamoenvelope", "legacy/galette", "legacy/redistoken", "legacy/scs", "legacy/signedcookie"},
	{"legacy/internal/legacytest", "legacy/internal/nodesession", "legacy/internal/redisrecord"},
	{"legacy/internal/adoption"},
	{"legacy", "login/logintest", "metrics", "provider/providertest", "sessiontest"},
	{"login"},
	{"vault"},
	{".", "provider", "keyring/awskms"},
	{"keyring"},

	// What they are fronts for.
	{"internal/signin"},
	{"internal/pass"},
	{"internal/admission", "internal/connection", "internal/middleware"},
	{"internal/grant"},
	{"internal/session", "internal/oauth", "internal/middleware/attempts", "internal/signin/onetime"},
	{"internal/record", "internal/storeurl/storeopen", "internal/web/pages"},
	{"store/dynamostore", "store/memstore", "store/mysqlstore", "store/pgstore", "store/redisstore", "store/sqlitestore", "store/storetest"},
	{"internal/testing/faultstore", "internal/testing/testbrowser", "internal/testing/testclient", "internal/testing/testserver"},
	{"event", "internal/oauth/calllimit", "internal/oauth/oauthjson", "internal/storeurl/dynamourl", "internal/storeurl/mysqlurl", "internal/storeurl/redisurl", "store/internal/sqltable"},
	{
		"secret", "store", "internal/clock", "internal/jsonobject", "internal/plaintext", "store/internal/sqlretry", "internal/record/binfields", "internal/waitline",
		"internal/record/heldevents", "internal/seal", "internal/seal/keylist", "internal/storeurl",
		"internal/web/clientaddr", "internal/web/cookies", "internal/web/cors", "internal/web/header", "internal/web/origin",
	},
}

// layerOf returns -1 for a package that layers does not name.
func layerOf(pkg string) int {
	name := strings.NewReplacer(module+"/cmd/coatcheck/internal", "~", module+"/", "", module, ".").Replace(pkg)
	return slices.IndexFunc(layers, func(names []string) bool { return slices.Contains(names, name) })
}

func goList(t *testing.T, args ...string) []string {
	t.Helper()
	out := must(exec.CommandContext(t.Context(), "go", append([]string{"list"}, args...)...).Output())(t)
	return strings.Split(strings.TrimSpace(string(out)), "\n")
}

func TestImportsPointDown(t *testing.T) {
	for _, line := range goList(t, "-f", `{{.ImportPath}} {{join .Imports " "}}`, "./...") {
		fields := strings.Fields(line)
		pkg, imports := fields[0], fields[1:]
		if layerOf(pkg) < 0 {
			t.Errorf("%s has no layer: give it one above", pkg)
			continue
		}
		for _, imported := range imports {
			if strings.HasPrefix(imported, module) && layerOf(imported) <= layerOf(pkg) {
				t.Errorf("%s imports %s, which is not below it", pkg, imported)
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

// Admission reaches providers through internal/oauth, and never sees a request.
func TestAdmissionKnowsNothingOfRequests(t *testing.T) {
	if slices.Contains(goList(t, "-f", `{{join .Imports "\n"}}`, "./internal/admission"), "net/http") {
		t.Error("internal/admission imports net/http")
	}
}
