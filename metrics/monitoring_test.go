package metrics

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

const (
	rulesFile     = "../deploy/monitoring/alerts.yml"
	ruleTestsFile = "../deploy/monitoring/alerts_test.yml"
	dashboardFile = "../deploy/monitoring/dashboard.json"
	runbookFile   = "../docs/guides/operations.md"
	referenceFile = "../docs/reference/metrics.md"
)

func metricNames(t *testing.T) []string {
	t.Helper()
	registry, _ := start(t)
	families, err := registry.Gather()
	if err != nil {
		t.Fatal(err)
	}
	names := []string{prefix + "request_duration_seconds"} // the gateway adds this one
	for _, family := range families {
		names = append(names, family.GetName())
	}
	return names
}

func read(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func promtool(t *testing.T, args ...string) {
	t.Helper()
	if out, err := exec.CommandContext(t.Context(), testserver.Require(t, "promtool"), args...).CombinedOutput(); err != nil {
		t.Errorf("promtool %v: %v\n%s", args, err, out)
	}
}

func TestAlertRules(t *testing.T) {
	promtool(t, "check", "rules", rulesFile)
	promtool(t, "test", "rules", ruleTestsFile)
}

func TestDashboardQueriesParse(t *testing.T) {
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	if err := json.Unmarshal([]byte(read(t, dashboardFile)), &dashboard); err != nil {
		t.Fatal(err)
	}
	// promtool parses a query only as part of a rule.
	rules := []byte("groups:\n- name: dashboard\n  rules:\n")
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			rules = fmt.Appendf(rules, "  - record: query\n    expr: %q\n", strings.ReplaceAll(target.Expr, "$__rate_interval", "5m"))
		}
	}
	path := t.TempDir() + "/rules.yml"
	if err := os.WriteFile(path, rules, 0o600); err != nil {
		t.Fatal(err)
	}
	promtool(t, "check", "rules", "--lint=none", path)
}

func TestOnlyRealMetricsAreNamed(t *testing.T) {
	names := metricNames(t)
	mention := regexp.MustCompile(`\b(` + prefix + `\w+?)(?:_bucket|_count|_sum)?\b`)
	for _, path := range []string{rulesFile, ruleTestsFile, dashboardFile, runbookFile, referenceFile} {
		for _, match := range mention.FindAllStringSubmatch(read(t, path), -1) {
			if !slices.Contains(names, match[1]) {
				t.Errorf("%s names %s, which does not exist", path, match[0])
			}
		}
	}
}

func TestRunbookIsComplete(t *testing.T) {
	runbook, reference, ruleTests := read(t, runbookFile), read(t, referenceFile), read(t, ruleTestsFile)
	for _, name := range metricNames(t) {
		if !strings.Contains(reference, "| `"+name+"` |") {
			t.Errorf("the reference does not list %s", name)
		}
	}
	rules := read(t, rulesFile)
	for _, match := range regexp.MustCompile(`- alert: (\w+)`).FindAllStringSubmatch(rules, -1) {
		alert := match[1]
		if !strings.Contains(runbook, "### "+alert+"\n") || !strings.Contains(rules, "operations.md#"+strings.ToLower(alert)+"\n") {
			t.Errorf("%s has no entry in the runbook, or no link to it", alert)
		}
		if !strings.Contains(ruleTests, `alertname="`+alert+`"`) {
			t.Errorf("%s has no test", alert)
		}
	}
}
