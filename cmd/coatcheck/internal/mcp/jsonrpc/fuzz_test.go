package jsonrpc_test

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/mcp/jsonrpc"
	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// A reading is what a parser takes a message for. Its numbers are doubles.
type reading struct {
	Method, Tool string
	Arguments    map[string]any
}

// tidy leaves what rules and approvals go by. No arguments are the same as none in an object.
func (r reading) tidy() reading {
	if r.Method != jsonrpc.CallTool {
		return reading{Method: r.Method}
	}
	if len(r.Arguments) == 0 {
		r.Arguments = nil
	}
	return r
}

type parser func(body []byte) (reading, error)

// intoStruct takes keys in any letter case, and merges those that come twice.
func intoStruct(body []byte) (reading, error) {
	var envelope struct{ Method string }
	if err := json.Unmarshal(body, &envelope); err != nil || envelope.Method != jsonrpc.CallTool {
		return reading{Method: envelope.Method}, err
	}
	var m struct {
		Params struct {
			Name      string
			Arguments map[string]any
		}
	}
	err := json.Unmarshal(body, &m)
	return reading{envelope.Method, m.Params.Name, m.Params.Arguments}, err
}

func intoMap(body []byte) (r reading, err error) {
	var m map[string]any
	err = json.Unmarshal(body, &m)
	params, _ := m["params"].(map[string]any)
	r.Method, _ = m["method"].(string)
	r.Tool, _ = params["name"].(string)
	r.Arguments, _ = params["arguments"].(map[string]any)
	return r, err
}

// Each of these takes a message in hex on each line, and answers with a line of JSON. Their
// answer fails on what Go's decoder would hide on the way back: infinity, and half a surrogate pair.
const (
	inNode = `
const faithful = (key, value) => {
  if (!key.isWellFormed() || value?.isWellFormed?.() === false) throw new Error('half a surrogate pair')
  if (value === Infinity || value === -Infinity) throw new Error('infinity')
  return value
}
require('node:readline').createInterface({ input: process.stdin }).on('line', (line) => {
  try {
    const { method, params } = JSON.parse(Buffer.from(line, 'hex').toString())
    const call = method === 'tools/call' ? params : {}
    console.log(JSON.stringify({ method, tool: call.name, arguments: call.arguments }, faithful))
  } catch (error) {
    console.log(JSON.stringify({ error: String(error) }))
  }
})`
	inPython = `
import json, sys
for line in sys.stdin:
    try:
        message = json.loads(bytes.fromhex(line))
        call = message["params"] if message.get("method") == "tools/call" else {}
        reading = {"method": message.get("method"), "tool": call.get("name"), "arguments": call.get("arguments")}
        answer = json.dumps(reading, allow_nan=False, ensure_ascii=False).encode()
    except Exception as error:
        answer = json.dumps({"error": repr(error)}).encode()
    sys.stdout.buffer.write(answer + b"\n")
    sys.stdout.buffer.flush()`
)

// inChild starts a process that lasts as long as f.
func inChild(f *testing.F, program string, args ...string) parser {
	cmd := exec.Command(testserver.Require(f, program), args...)
	cmd.Stderr = os.Stderr
	in, inErr := cmd.StdinPipe()
	out, outErr := cmd.StdoutPipe()
	if err := errors.Join(inErr, outErr, cmd.Start()); err != nil {
		f.Fatal(err)
	}
	f.Cleanup(func() {
		_ = in.Close()
		_ = cmd.Wait() // an interrupted fuzzer interrupts it too
	})
	lines := bufio.NewReader(out)
	return func(body []byte) (reading, error) {
		if _, err := fmt.Fprintf(in, "%x\n", body); err != nil {
			return reading{}, err
		}
		line, err := lines.ReadBytes('\n')
		if err != nil {
			return reading{}, err
		}
		var answer struct {
			reading
			Error string
		}
		err = json.Unmarshal(line, &answer)
		if answer.Error != "" {
			err = errors.New(answer.Error)
		}
		return answer.reading, err
	}
}

// The fuzzer starts from these. Many are refused, and are here in case a refusal goes.
var (
	oddArguments = []string{
		`{}`, `null`, `[]`, `{"repo":"a","force":true,"n":[1,-0,1.0,2.5e-3,null,{}]}`,
		`{"a":1,"a":2}`, `{"a":1,"\u0061":2}`, `{"a":{"b":1},"a":{"c":2}}`, `{"k":1,"\u212a":2}`, `{"__proto__":{"a":1},"toJSON":1,"":0}`,
		`{"a":"\ud83d\ude00 😀 \u0000\u2028\/\\ud800"}`, `{"a":"\ud800"}`, `{"\udc00":1}`, `{"a":"\ud800\u0041"}`, "{\"a\":\"\xed\xa0\x80\xff\"}",
		`{"a":9007199254740993,"b":1e-999,"c":1.7976931348623157e308}`, `{"a":1e999}`, `{"a":NaN}`, `{"a":` + strings.Repeat("9", 300) + `}`,
		`{"a":` + strings.Repeat("[", 253) + strings.Repeat("]", 253) + `}`,
	}
	oddMessages = []string{
		`{"jsonrpc":"2.0","id":"a","method":"tools/list"}`, `{"jsonrpc":"2.0","method":"notifications/initialized"}`, `{"jsonrpc":"2.0","id":1,"result":{}}`,
		" {\r\n\t" + `"params" : {"name":"\u0061\"", "_meta":{"name":"b"}}, "\u006dethod":"tools\/call", "id":-1, "jsonrpc":"2.0"} `,
		`{"jsonrpc":"2.0","id":1,"method":"ping","Method":"tools/call","params":{"name":"a"}}`,
		`{"jsonrpc":"2.0","id":1,"result":{},"METHOD":"tools/call","paramſ":{"name":"a"}}`,
		call(`{"name":"a","arguments":{"b":1},"arguments":{"c":2}}`), call(`{"name":"a","arguments":{"b":1}},"params":{"name":"a"}`),
		call(`{"name":"a","name":"b"}`), call(`{"name":"a","Name":"b"}`), call(`{"name":"a","argumentſ":{"b":1}}`), call(`{"name":"a\ud800"}`),
		call(`{"name":"a","inputResponses":{"coatcheck_approval":{"action":"accept"}},"arguments":{"b":1}}`),
		"\ufeff" + withArguments("{}"), "[" + withArguments("{}") + "]", withArguments("{}") + withArguments("{}"),
	}
)

func FuzzParsersAgreeOnWhatReadAccepts(f *testing.F) {
	parsers := map[string]parser{
		"Go, into a struct,": intoStruct, "Go, into a map,": intoMap,
		"Node": inChild(f, "node", "-e", inNode), "Python": inChild(f, "python3", "-c", inPython),
	}
	for _, arguments := range oddArguments {
		f.Add([]byte(arguments))
	}
	for _, message := range oddMessages {
		f.Add([]byte(message))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		// Few changes to a whole message leave it valid, so the text is also tried as a part of one.
		for _, body := range []string{string(text), call(string(text)), withArguments(string(text))} {
			m, err := jsonrpc.Read([]byte(body))
			if err != nil {
				continue
			}
			want := ourReading(t, m)
			// After an approval, the server gets the second of these.
			for _, sent := range [][]byte{[]byte(body), m.WithoutVisit()} {
				for name, parse := range parsers {
					if got, err := parse(sent); err != nil || !reflect.DeepEqual(got.tidy(), want) {
						t.Fatalf("we take %q for %+v, and %s for %+v (%v)", sent, want, name, got, err)
					}
				}
			}
		}
	})
}

// ourReading has the arguments in the form that a user approves.
func ourReading(t *testing.T, m jsonrpc.Message) reading {
	r := reading{Method: m.Method, Tool: m.Tool}
	if m.Method == jsonrpc.CallTool {
		canonical, err := jsonrpc.Canonical(m.Arguments)
		if err := errors.Join(err, json.Unmarshal(canonical, &r.Arguments)); err != nil {
			t.Fatalf("the arguments %q have no canonical form: %v", m.Arguments, err)
		}
	}
	return r.tidy()
}

func FuzzNoListShowsAHiddenTool(f *testing.F) {
	for _, answer := range []string{
		list, "\ufeff" + list, "[" + list + ",[" + list + "]]", list + list, withArguments("{}"),
		`{"Result":{"Toolſ":[{"name":"open","Name":"s\u0065cret"},"secret",{}]},"result":{"tools":[{"name":"secret"}],"tools":null}}`,
		`{"Result":{"Toolſ":[{"NAME":"secret"}]}}`, `{"result":{"content":[],"isError":true}}`, `{"error":{"code":1}}`,
		"event: message\nid: 7\ndata: " + list + "\n\n: x\n\n", "\ufeffdata:" + strings.Replace(list, ",", ",\r\n: x\rdata: ", 1) + "\r\r",
	} {
		f.Add([]byte(answer), false)
		f.Add([]byte(answer), true)
	}
	f.Fuzz(func(t *testing.T, answer []byte, isStream bool) {
		jsonrpc.ToolsCalled(answer) // these two must only not panic
		jsonrpc.ResultOf(answer, isStream)

		res := &http.Response{StatusCode: http.StatusOK, Header: http.Header{}, Body: io.NopCloser(bytes.NewReader(answer))}
		if isStream {
			res.Header.Set("Content-Type", stream)
		}
		if jsonrpc.Filter(res, func(tool string) bool { return tool != "secret" }) != nil {
			return
		}
		passed, _ := io.ReadAll(res.Body) // a client has what came before an error
		texts := []string{string(passed)}
		if isStream {
			texts = dataOfEvents(string(passed))
		}
		for _, text := range texts {
			if listsSecret(json.RawMessage(strings.TrimPrefix(text, "\ufeff"))) {
				t.Fatalf("%q passed as %q", answer, passed)
			}
		}
	})
}

var lineEnd = regexp.MustCompile(`\r\n|\r|\n`)

// dataOfEvents reads a stream as a lenient client would: an event that is cut off counts too.
func dataOfEvents(text string) []string {
	events := []string{""}
	for _, line := range lineEnd.Split(strings.TrimPrefix(text, "\ufeff"), -1) {
		if data, ok := strings.CutPrefix(line, "data:"); ok {
			events[len(events)-1] += data + "\n"
		} else if line == "" {
			events = append(events, "")
		}
	}
	return events
}

// listsSecret decodes the first value in text, into a struct and into maps. Each takes what it can despite an error.
func listsSecret(text json.RawMessage) bool {
	decode := func(into any) { _ = json.NewDecoder(bytes.NewReader(text)).Decode(into) }
	var batch []json.RawMessage
	var asStruct struct {
		Result struct{ Tools []struct{ Name string } }
	}
	var asMaps map[string]map[string][]map[string]any
	decode(&batch)
	decode(&asStruct)
	decode(&asMaps)
	return slices.ContainsFunc(batch, listsSecret) ||
		slices.Contains(asStruct.Result.Tools, struct{ Name string }{"secret"}) ||
		slices.ContainsFunc(asMaps["result"]["tools"], func(tool map[string]any) bool { return tool["name"] == "secret" })
}
