package oauth2proxy

import (
	"bytes"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

var update = flag.Bool("update", false, "rewrite the tables in docs/guides/moving-from-oauth2-proxy.md")

func TestTheTableHasEveryOptionOfTheRealProgram(t *testing.T) {
	program := testserver.Require(t, "oauth2-proxy")
	help, _ := exec.CommandContext(t.Context(), program, "--help").CombinedOutput() // its status is 2
	binary, err := os.ReadFile(program)
	if err != nil {
		t.Fatal(err)
	}
	// These are no settings, so they have no key.
	commands := map[string]bool{"config": true, "alpha-config": true, "config-test": true, "convert-config-to-alpha": true, "version": true}
	keys := map[string][]string{}
	for rest, found := binary, true; found; {
		_, rest, found = bytes.Cut(rest, []byte(`flag:"`))
		if tag := strings.Split(string(rest[:min(len(rest), 200)]), `"`); len(tag) > 2 && tag[1] == " cfg:" {
			keys[tag[0]] = append(keys[tag[0]], tag[2])
			if o, _ := byKey(tag[2]); o.flag != tag[0] {
				t.Errorf("the key %s is not that of --%s", tag[2], tag[0])
			}
		}
	}
	listed := map[string]bool{"trusted-proxy-ip": true} // 7.15.1 lacks it
	for _, m := range regexp.MustCompile(`(?m)^ +--([\w-]+)( \S+)?  +(.*)`).FindAllStringSubmatch(string(help), -1) {
		name, argument, isOn := m[1], m[2], strings.HasSuffix(m[3], "(default true)")
		listed[name] = true
		o, known := byFlag(name)
		switch {
		case !known:
			t.Errorf("the table lacks --%s", name)
		case !slices.Contains(keys[name], o.key) && !commands[name]:
			t.Errorf("the key of --%s is %q, and not %q", name, keys[name], o.key)
		case (argument == "") != (o.kind == onByDefault || o.kind == offByDefault), isOn != (o.kind == onByDefault), argument == " strings" && o.kind != list:
			t.Errorf("the kind of --%s is wrong: %s", name, m[0])
		}
	}
	for _, r := range table {
		for _, o := range r.options {
			if !listed[o.flag] {
				t.Errorf("--%s is not its flag, or is in the table twice", o.flag)
			}
			delete(listed, o.flag)
		}
	}
}

func TestDocsListWhatWeLack(t *testing.T) {
	const path = "../../../../../docs/guides/moving-from-oauth2-proxy.md"
	page, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	current := string(page)
	for f, heading := range map[fate]string{restricting: "stops the conversion", lacking: "gets a note"} {
		var rows strings.Builder
		fmt.Fprintf(&rows, "| %s | what to do |\n|---|---|\n", heading)
		for _, r := range table {
			var keys []string
			for _, o := range r.options {
				keys = append(keys, "`"+o.key+"`")
			}
			if r.fate == f {
				fmt.Fprintf(&rows, "| %s | %s |\n", strings.Join(keys, ", "), r.advice)
			}
		}
		existing := regexp.MustCompile(`\| ` + heading + ` \|.*\n(\|.*\n)*`)
		if !existing.MatchString(current) {
			t.Errorf("no table is headed %q", heading)
		}
		current = existing.ReplaceAllLiteralString(current, rows.String())
	}
	if *update {
		err = os.WriteFile(path, []byte(current), 0o600)
	} else if current != string(page) {
		t.Error("the page is out of date: run this test with -update")
	}
	if err != nil {
		t.Fatal(err)
	}
}
