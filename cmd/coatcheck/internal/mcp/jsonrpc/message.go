// Package jsonrpc reads and writes the messages of MCP. It does no I/O of its own, and knows no rule.
//
// A rule about a tool is worth nothing if the server can read a call otherwise than we do.
// So [Read] accepts only what every parser reads alike, and refuses all that it does not know.
package jsonrpc

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// The methods that rules are about.
const (
	CallTool  = "tools/call"
	ListTools = "tools/list"
)

// methods are all that a client may send, up to the revision of 2026-07-28. True marks those that need an id.
var methods = map[string]bool{
	"initialize": true, "server/discover": true, "ping": true, "logging/setLevel": true, "completion/complete": true, "subscriptions/listen": true,
	CallTool: true, ListTools: true, "prompts/get": true, "prompts/list": true,
	"resources/list": true, "resources/templates/list": true, "resources/read": true, "resources/subscribe": true, "resources/unsubscribe": true,
	"tasks/get": true, "tasks/list": true, "tasks/result": true, "tasks/update": true, "tasks/cancel": true,

	"notifications/initialized": false, "notifications/cancelled": false, "notifications/progress": false,
	"notifications/roots/list_changed": false, "notifications/tasks/status": false,
}

// A Message is what a client has sent. Its slices are parts of the body.
type Message struct {
	// ID is JSON, or nil for a notification.
	ID []byte
	// Method is "" for the answer to a request of the server's.
	Method string
	// Tool and Arguments are set for [CallTool]. Arguments is a JSON object.
	Tool      string
	Arguments []byte

	whole, params []byte
}

// Read returns the one message in body. Its error is an [*Error]. The message then has its ID, if that is known.
func Read(body []byte) (m Message, err error) {
	m.whole = parse(body)
	switch {
	case m.whole == nil || !utf8.Valid(body):
		return m, &Error{Code: parseError, Message: "the body is not JSON in UTF-8, or starts with a byte order mark"}
	case !isObject(m.whole):
		return m, invalid("the body must be one message, and no batch")
	}
	err = m.readEnvelope()
	if err == nil && m.Method == CallTool {
		err = m.readCall()
	}
	if _, ambiguity := checkValue(m.whole, 0); ambiguity != nil {
		return m, ambiguity
	}
	return m, err
}

// ArgumentsFault says what is wrong in the arguments of a call that [Read] has refused, or is "".
// It is for the caller, who can mend that, and may quote a key.
func (m *Message) ArgumentsFault() string {
	if m.ID == nil || !isObject(m.Arguments) {
		return ""
	}
	const depth = 2 // in the message, and in its params
	_, err := checkValue(m.Arguments, depth)
	fault, ok := errors.AsType[*Error](err)
	switch {
	case !ok:
		return ""
	case fault.key != "":
		return fmt.Sprintf("%s: %.100q", fault.Message, fault.key)
	default:
		return fault.Message
	}
}

func (m *Message) readEnvelope() error {
	var version, method, id []byte
	answers := 0
	for key, value := range members(m.whole) {
		switch key {
		case "jsonrpc":
			version = value
		case "id":
			id = value
		case "method":
			method = value
		case "params":
			m.params = value
		case "result", "error":
			answers++
		default:
			return invalid("a message may have only the keys jsonrpc, id, method, params, result and error")
		}
	}
	if textOf(version) != "2.0" {
		return invalid(`jsonrpc must be "2.0"`)
	}
	if method == nil && m.params == nil && answers == 1 {
		return nil
	}
	if isID(id) {
		m.ID = id
	}
	m.Method = textOf(method)
	needsID, known := methods[m.Method]
	switch {
	case answers > 0 || !isString(method):
		return invalid("a message must have one of method, result and error")
	case !known:
		return &Error{Code: MethodNotFound, Message: "this server's gateway does not know the method"}
	case needsID && m.ID == nil, !needsID && id != nil:
		return invalid("a request needs a string or a number as its id, and a notification has none")
	case !isObject(m.params) && !isAbsent(m.params):
		return invalid("params must be an object")
	}
	return nil
}

func isAbsent(value []byte) bool { return value == nil || string(value) == "null" }

func isID(value []byte) bool {
	const longest = 1024
	return len(value) > 0 && len(value) <= longest && strings.IndexByte(`"-0123456789`, value[0]) >= 0
}

func (m *Message) readCall() error {
	m.Arguments = []byte("{}")
	for key, value := range members(m.params) {
		switch key {
		case "name":
			m.Tool = textOf(value)
		case "arguments":
			if !isAbsent(value) {
				m.Arguments = value
			}
		case "_meta", "task", "inputResponses", "requestState":
		default:
			return invalid("a call's params may have only the keys name, arguments, _meta, task, inputResponses and requestState")
		}
	}
	switch {
	case !isToolName(m.Tool):
		return invalid("a tool's name must be a string of 1 to 256 bytes, with nothing invisible in it and no space at its ends")
	case !isObject(m.Arguments):
		return invalid("arguments must be an object")
	}
	return nil
}

// MaxName is the length of the longest name of a tool.
const MaxName = 256

// isToolName is false for a name that a server might tidy into another.
func isToolName(name string) bool {
	isInvisible := func(r rune) bool { return !unicode.IsPrint(r) }
	return name != "" && len(name) <= MaxName && name == strings.TrimSpace(name) && !strings.ContainsFunc(name, isInvisible)
}

// Canonical returns the one form of all the ways to write the same arguments: with sorted keys,
// no spaces, and one way to escape. A number stays as it is written, since 1 and 1.0 differ in Python.
func Canonical(arguments []byte) ([]byte, error) {
	var value any
	decoder := json.NewDecoder(bytes.NewReader(arguments))
	decoder.UseNumber()
	if err := decoder.Decode(&value); err != nil {
		return nil, err
	}
	var out bytes.Buffer
	encoder := json.NewEncoder(&out)
	encoder.SetEscapeHTML(false)
	err := encoder.Encode(value)
	return bytes.TrimSpace(out.Bytes()), err
}
