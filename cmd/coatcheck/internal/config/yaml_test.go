package config

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/coatcheck/coatcheck/keyring"
)

func sample(t testing.TB) string {
	text, err := os.ReadFile("testdata/sample.yaml")
	must(t, err)
	return string(text)
}

// resaved returns text as editors and shells write it.
func resaved(t *testing.T, text string) map[string]string {
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(text, "\n", "\r\n"))
	must(t, err)
	return map[string]string{
		"BOM":              "\ufeff" + text,
		"CRLF":             strings.ReplaceAll(text, "\n", "\r\n"),
		"CR":               strings.ReplaceAll(text, "\n", "\r"),
		"UTF-16":           utf16,
		"no last newline":  strings.TrimSpace(text),
		"trailing spaces":  strings.ReplaceAll(text, "\n", " \t\n"),
		"blank lines":      "\n" + strings.ReplaceAll(text, "\n", "\n  \n"),
		"indented":         "  " + strings.ReplaceAll(text, "\n", "\n  "),
		"comments at ends": strings.ReplaceAll(text, "\n", " # note\n"),
	}
}

func TestSpellingsOfTheFile(t *testing.T) {
	text := sample(t)
	load := func(t *testing.T, text string) *Settings {
		s := sources{yaml: text, env: `SECRET="s3cret"`}.mustLoad(t)
		s.sources = nil
		for i := range s.Routes {
			s.Routes[i].Lines = nil
		}
		for i := range s.Adopt {
			s.Adopt[i].Lines = nil
		}
		return s
	}
	want := load(t, text)
	equal(t, "text", []string{want.ClientID, want.ClientSecret.Reveal()}, []string{"0042", "s3cret"})
	equal(t, "allow", want.Allow, []string{"@example.com", "group:Café staff"})
	equal(t, "switches", []bool{want.PassAccessToken, want.Rolling}, []bool{true, false})
	equal(t, "idle", want.IdleTimeout, Duration(30*time.Minute))
	equal(t, "params", want.Providers["acme"].AuthParams, []string{"prompt=consent"})
	equal(t, "routes", want.Routes, []Route{{Path: "/api/acme/", Upstream: "https://api.acme.example/", Tokens: []string{"acme"}}, {Path: "/assets/", Public: true}})
	equal(t, "sign-ins", want.SignIns(), []string{"oidc"})

	spellings := resaved(t, text)
	spellings["markers"] = "---\n" + text + "...\n---\n"
	for _, pairs := range [][]string{
		{"true", "yes", "false", "no"}, {"true", "On", "false", "OFF"}, {"true", `"true"`, "false", "'0'"},
		{`"0042"`, "0042"}, {`"0042"`, "' 0042 '"}, {": ", " :   "}, {"30m", "1800"}, {"25", "25%"},
		{"client_id", "client-id"}, {"client_id", "clientId"}, {"[read, write]", "read, write"}, {"\n      prompt: consent", " [prompt=consent]"},
		{"client_id: app", "<<: [{client_id: app}, {client_id: other, scopes: [other]}]"},
	} {
		spellings[strings.Join(pairs, " ")] = strings.NewReplacer(pairs...).Replace(text)
	}
	for name, text := range spellings {
		t.Run(name, func(t *testing.T) { equal(t, "settings", load(t, text), want) })
	}
}

func TestSpellingsOfTheKeys(t *testing.T) {
	a, b := keyring.Generate().Reveal(), keyring.Generate().Reveal()
	want := keyIDs(t, sources{env: "COATCHECK_KEYS=" + a + "," + b}.mustLoad(t))
	equal(t, "keys", len(want), 2)
	spellings := resaved(t, a+"\n"+b+"\n")
	spellings["quotes"] = fmt.Sprintf("%q, '%s'", a, b)
	spellings["quotes around all"] = fmt.Sprintf("'%s,%s'", a, b)
	for name, text := range spellings {
		t.Run(name, func(t *testing.T) {
			equal(t, "keys", keyIDs(t, sources{env: "COATCHECK_KEYS_FILE=f", files: map[string]string{"f": text}}.mustLoad(t)), want)
		})
	}
	equal(t, "a list", keyIDs(t, sources{yaml: "keys:\n- ${A}\n- " + b, env: "A=" + a}.mustLoad(t)), want)
}

func TestValuesStayAsWritten(t *testing.T) {
	for text, want := range map[string]string{
		"0123": "0123", "1e3": "1e3", "no": "no", "2027-03-01": "2027-03-01", "a#b": "a#b", "$a$$b": "$a$$b",
		"$${A}": "${A}", "x${A}y": "x${B}\n#:y",
	} {
		s := Defaults()
		must(t, s.readYAML("c.yaml", "client_secret: "+text, map[string]string{"A": "${B}\n#:"}))
		equal(t, text, s.ClientSecret.Reveal(), want)
	}
}

func TestAliasesCannotMultiplyTheWork(t *testing.T) {
	bomb := []byte("providers:\n  p0: &p0 {client_id: a}\n")
	for i := 1; i < 9; i++ {
		bomb = fmt.Appendf(bomb, "  p%d: &p%[1]d {<<: [%s]}\n", i, strings.Repeat(fmt.Sprintf("*p%d,", i-1), 50))
	}
	for _, text := range []string{string(bomb), "providers: &a {<<: *a}"} {
		if _, err := (sources{yaml: text}).load(t); err == nil || !strings.Contains(err.Error(), "aliases") {
			t.Errorf("got %v", err)
		}
	}
}

// Any file gives settings, or one line that names the file or a setting and
// has no value of a variable that a secret was set from.
func FuzzYAML(f *testing.F) {
	f.Add(sample(f))
	f.Add("keys: [a, b]\nadmin_tokens:\n- &t {name: a, token: '${SECRET}', sessions: y}\n- {<<: *t, name: b}\nadopt: [{secrets: [x]}]")
	f.Fuzz(func(t *testing.T, text string) {
		if strings.Contains(normalKey(text), "file") {
			t.Skip("it could name any file on this machine")
		}
		s := Defaults()
		err := s.readYAML("c.yaml", text, map[string]string{"SECRET": "\U0001F511"})
		if err != nil && (!strings.HasPrefix(err.Error(), "c.yaml:") || strings.Contains(err.Error(), "\U0001F511") && !strings.Contains(text, "\U0001F511")) {
			t.Fatal(err)
		}
		if err == nil {
			err = s.check()
		}
		if err != nil && strings.ContainsAny(err.Error(), "\r\n") {
			t.Fatalf("%q", err)
		}
	})
}

func TestMCPListsMayBeOneValueWithCommas(t *testing.T) {
	s := sources{yaml: "mcp:\n  clients: https://a.example/c.json, registered\n  redirect_hosts: A.example, localhost\n"}.mustLoad(t)
	equal(t, "clients", s.MCP.Clients, []string{"https://a.example/c.json", "registered"})
	equal(t, "redirect_hosts", s.MCP.RedirectHosts, []string{"a.example", "localhost"})
}

func TestNamesThatTheOperatorChoosesAreNotSpellingsOfEachOther(t *testing.T) {
	s := Defaults()
	must(t, s.readYAML("c.yaml", `
headers: {X-User: a, X-User-File: b, XUser: c}
providers: {pro: {auth_params: {id: a, id_file: b}}, profile: {}}
routes: [{headers: {X-Pro: a, X-Profile: b}}]`, nil))
	equal(t, "headers", s.Headers, []string{"X-User=a", "X-User-File=b", "XUser=c"})
	equal(t, "providers", len(s.Providers), 2)
	equal(t, "params", s.Providers["pro"].AuthParams, []string{"id=a", "id_file=b"})
	equal(t, "a route's headers", s.Routes[0].Headers, []string{"X-Pro=a", "X-Profile=b"})
}
