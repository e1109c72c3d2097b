package jsonrpc_test

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/mcp/jsonrpc"
)

func call(params string) string {
	return `{"jsonrpc":"2.0","id":1,"method":"tools/call","params":` + params + `}`
}

func withArguments(arguments string) string {
	return call(`{"name":"a","arguments":` + arguments + `}`)
}

func TestReadRefusesWhatParsersReadDifferently(t *testing.T) {
	for name, body := range map[string]string{
		"nothing":                  "",
		"a batch":                  "[" + call(`{"name":"a"}`) + "]",
		"a byte order mark":        "\ufeff" + call(`{"name":"a"}`),
		"two messages":             call(`{"name":"a"}`) + call(`{"name":"b"}`),
		"UTF-16":                   "{\x00}\x00",
		"broken UTF-8":             withArguments("{\"a\":\"\xff\"}"),
		"NaN":                      withArguments(`{"a":NaN}`),
		"infinity":                 withArguments(`{"a":[1e999]}`),
		"a method twice":           `{"jsonrpc":"2.0","id":1,"method":"ping","method":"tools/call"}`,
		"a method in capitals":     `{"jsonrpc":"2.0","id":1,"result":{},"Method":"tools/call"}`,
		"an answer with a method":  `{"jsonrpc":"2.0","id":1,"result":{},"method":"tools/call","params":{"name":"a"}}`,
		"an answer with params":    `{"jsonrpc":"2.0","id":1,"result":{},"params":{"name":"a"}}`,
		"an unknown method":        `{"jsonrpc":"2.0","id":1,"method":"Tools/Call"}`,
		"a method that is a list":  `{"jsonrpc":"2.0","id":1,"method":["tools/call"]}`,
		"a call with no id":        `{"jsonrpc":"2.0","method":"tools/call","params":{"name":"a"}}`,
		"a null id":                `{"jsonrpc":"2.0","id":null,"method":"ping"}`,
		"no version":               `{"id":1,"method":"ping"}`,
		"params by position":       call(`["a",{}]`),
		"a name twice":             call(`{"name":"a","n\u0061me":"b"}`),
		"a name in capitals":       call(`{"name":"a","NAME":"b"}`),
		"arguments with a long s":  call(`{"name":"a","argumentſ":{"a":1}}`),
		"a prototype":              call(`{"name":"a","__proto__":{"arguments":{}}}`),
		"no name":                  call(`{}`),
		"a name that is a list":    call(`{"name":["a"]}`),
		"a name with a NUL":        call(`{"name":"a\u0000b"}`),
		"a name with a space":      call(`{"name":"a "}`),
		"a name with a blank":      call(`{"name":"a\u200b"}`),
		"a long name":              call(`{"name":"` + strings.Repeat("a", 257) + `"}`),
		"arguments in a string":    withArguments(`"{}"`),
		"an argument twice":        withArguments(`{"a":[{"repo":1,"repo":2}]}`),
		"a Kelvin sign":            withArguments(`{"k":1,"\u212a":2}`),
		"half a pair":              withArguments(`{"a":"\ud800"}`),
		"half a pair, then more":   withArguments(`{"a":"\ud800\n"}`),
		"a pair the wrong way":     withArguments(`{"a":"\udc00\ud800"}`),
		"half a pair in a key":     withArguments(`{"\udfff":1}`),
		"arguments nested too far": withArguments(`{"a":` + strings.Repeat("[", 300) + strings.Repeat("]", 300) + `}`),
	} {
		if m, err := jsonrpc.Read([]byte(body)); err == nil {
			t.Errorf("%s was read as %s %s", name, m.Method, m.Tool)
		}
	}
}

func TestReadTakesWhatClientsSend(t *testing.T) {
	for body, want := range map[string]string{
		call(`{"name":"a"}`):                           "tools/call a {}",
		call(`{"arguments":null,"name":"d\u0065l"}`):   "tools/call del {}",
		call(`{"_meta":{"a":1},"name":"größe 1"}`):     "tools/call größe 1 {}",
		withArguments(`{"a":"\\ud800\ud83d\ude00\""}`): `tools/call a {"a":"\\ud800\ud83d\ude00\""}`,
		"\t{\r\n\"method\" : \"tools\\/list\" , \"id\" : \"x\" , \"jsonrpc\" : \"2.0\" , \"params\" : null }\n": "tools/list",
		`{"jsonrpc":"2.0","method":"notifications/initialized"}`:                                                "notifications/initialized",
		`{"jsonrpc":"2.0","id":4,"result":{"action":"accept","content":[true,-1.5e3,[],{}]}}`:                   "",
	} {
		m, err := jsonrpc.Read([]byte(body))
		if got := strings.TrimSpace(m.Method + " " + m.Tool + " " + string(m.Arguments)); err != nil || got != want {
			t.Errorf("%s: got %q, %v", body, got, err)
		}
	}
}

func TestCanonicalArgumentsAreTheSameOnlyIfTheyMeanTheSame(t *testing.T) {
	canonical := func(text string) string {
		out, err := jsonrpc.Canonical([]byte(text))
		if err != nil {
			t.Fatal(err)
		}
		return string(out)
	}
	if got := canonical(`{ "b": [1, {"y":"\u003c\/", "x":null}], "a": "\u00e9" }`); got != `{"a":"é","b":[1,{"x":null,"y":"</"}]}` {
		t.Errorf("got %s", got)
	}
	for _, pair := range [][2]string{{`9007199254740993`, `9007199254740992`}, {`1`, `1.0`}, {`1`, `"1"`}, {`[1,2]`, `[2,1]`}, {`"é"`, `"e\u0301"`}} {
		if canonical(pair[0]) == canonical(pair[1]) {
			t.Errorf("%s and %s are the same", pair[0], pair[1])
		}
	}
}

func TestHeadersMustAgreeWithTheBody(t *testing.T) {
	m, _ := jsonrpc.Read([]byte(call(`{"name":"a"}`)))
	for line, want := range map[string]bool{
		"Mcp-Method: tools/call": true, "Mcp-Name: a": true, "Mcp-Name: =?base64?YQ==?=": true,
		"Mcp-Method: ping": false, "Mcp-Name: b": false, "Mcp_name: b": false, "Mcp-Name: =?base64?Yg==?=": false, "Mcp-Name: =?base64?YQ?=": false,
		"Content-Type: Application/JSON; charset=UTF-8": true, "Content-Encoding: identity": true,
		"Content-Type: text/plain": false, "Content-Type: application/json; charset=utf-7": false, "Content-Encoding: gzip": false,
		"Content-Type: application/json; charset=utf-16; charset*=utf-8''utf-8": false,
	} {
		h := http.Header{"Content-Type": {"application/json"}}
		name, value, _ := strings.Cut(line, ": ")
		h.Set(name, value)
		if got := jsonrpc.CheckMedia(h) == nil && m.CheckMirrors(h) == nil; got != want {
			t.Errorf("%s: accepted is %v", line, got)
		}
	}
}

func TestToolsCalledMissesNoCall(t *testing.T) {
	for body, want := range map[string][]string{
		`{"jsonrpc":"2.0"}`: {},
		"\ufeff" + call(`{"arguments":{"name":"x"},"name":"a"}`):      {"a"},
		`[` + call(`{"name":"a"}`) + `,` + call(`{"NAME":"b"}`) + `]`: {"a", "b"},
		call(`{"name":"a","name":"b"}`):                               {"a", "b"},
		withArguments(`{"a":NaN}`):                                    nil,
		call(`["a"]`):                                                 nil,
	} {
		if got, ok := jsonrpc.ToolsCalled([]byte(body)); !slices.Equal(got, want) || ok != (want != nil) {
			t.Errorf("%s: got %q, %v", body, got, ok)
		}
	}
}
