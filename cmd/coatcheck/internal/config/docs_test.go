package config

import (
	"flag"
	"fmt"
	"os"
	"reflect"
	"regexp"
	"strings"
	"testing"
)

var update = flag.Bool("update", false, "rewrite the tables in docs/reference/settings.md")

// TestDocsAreCurrent holds the tables in docs/reference/settings.md to [Settings].
func TestDocsAreCurrent(t *testing.T) {
	const path = "../../../../docs/reference/settings.md"
	data, err := os.ReadFile(path)
	must(t, err)
	page := string(data)
	for name, table := range tables() {
		start := "<!-- generated: " + name + " -->\n"
		before, rest, found := strings.Cut(page, start)
		_, after, ended := strings.Cut(rest, "<!-- end -->")
		if !found || !ended {
			t.Fatalf("the page has no place for %s", name)
		}
		page = before + start + table + "<!-- end -->" + after
	}
	if *update {
		must(t, os.WriteFile(path, []byte(page), 0o644))
	} else if page != string(data) {
		t.Error("the page is out of date: run go test ./cmd/coatcheck/internal/config -run TestDocsAreCurrent -update")
	}
}

func TestHelpStatesTheRealDefaults(t *testing.T) {
	for f := range Defaults().fields() {
		if f.has("preset") {
			_, stated, _ := strings.Cut(f.tag.Get("help"), "Default: ")
			said := new(Settings).field(f.name)
			must(t, said.set(strings.TrimSuffix(stated, ".")))
			equal(t, f.name, said.value.Interface(), f.value.Interface())
		}
	}
}

func tables() map[string]string {
	all := map[string]string{"tools": sectionTable(reflect.TypeFor[Tool]())}
	var settings strings.Builder
	group := ""
	for f := range new(Settings).fields() {
		if f.has("section") {
			all[f.name] = sectionTable(f.value.Type())
			continue
		}
		if g := f.tag.Get("group"); g != "" && g != group {
			group = g
			fmt.Fprintf(&settings, "\n### %s\n\n| setting | meaning |\n|---|---|\n", group)
		}
		name := strings.TrimSpace("--" + f.name + " " + f.tag.Get("placeholder"))
		if !f.isFlag() {
			name = variable(f.name)
		}
		if group != "" {
			settings.WriteString(row(name, f))
		}
	}
	all["settings"] = settings.String()

	rows := []string{"| variable | stands for |", "|---|---|"}
	for _, a := range aliases {
		rows = append(rows, fmt.Sprintf("| `%s` | `%s` |", a.variable, variable(a.setting)))
	}
	all["aliases"] = strings.Join(rows, "\n") + fmt.Sprintf("\n| `%s` | `%s` |\n", strings.Join(keyAliases[:], "`, `"), variable("keys"))
	return all
}

func sectionTable(entry reflect.Type) string {
	if entry.Kind() != reflect.Struct {
		entry = entry.Elem()
	}
	rows := []string{"| key | meaning |\n|---|---|\n"}
	for f := range fields(reflect.New(entry).Elem()) {
		rows = append(rows, row(key(f.name), f))
	}
	return strings.Join(rows, "")
}

// literal matches the words of a help text that Markdown would misread.
var literal = regexp.MustCompile(`[^\s,]*(\*|@|://)([^\s,]*[^\s,.])?`)

func row(name string, f field) string {
	help := f.tag.Get("help")
	if f.has("restart") {
		help += " Needs a restart."
	}
	return fmt.Sprintf("| `%s` | %s |\n", name, literal.ReplaceAllString(help, "`$0`"))
}
