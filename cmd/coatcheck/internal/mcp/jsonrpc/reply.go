package jsonrpc

import "encoding/json"

// An Error is why a message is refused. It quotes nothing from the message.
type Error struct {
	Code    int    `json:"code"`
	Message string `json:"message"`
	// key is the one that is there twice. No log may have it.
	key string
}

func (e *Error) Error() string { return e.Message }

// The codes of errors.
const (
	parseError     = -32700
	InvalidRequest = -32600
	MethodNotFound = -32601
	headerMismatch = -32020
)

func invalid(why string) error { return &Error{Code: InvalidRequest, Message: why} }

// A Reply is an answer that we give in the server's place.
type Reply struct {
	Version string          `json:"jsonrpc"`
	ID      json.RawMessage `json:"id"`
	Result  any             `json:"result,omitempty"`
	Error   *Error          `json:"error,omitempty"`
}

type object = map[string]any

// Refusal returns the reply to a message that is not passed on.
func (m *Message) Refusal(err *Error) Reply { return Reply{Version: "2.0", ID: m.ID, Error: err} }

// Failure returns the result of a tool that has failed. Every client gives its text to the caller.
func (m *Message) Failure(text string) Reply {
	return Reply{Version: "2.0", ID: m.ID, Result: object{"resultType": "complete", "isError": true, "content": []object{{"type": "text", "text": text}}}}
}

// ourInput names our request for input, and the client's response to it.
const ourInput = "coatcheck_approval"

// Visit returns the reply that has the client open address, and then repeat its call. See [Message.CanVisit].
func (m *Message) Visit(address, why string) Reply {
	ask := object{"method": "elicitation/create", "params": object{"mode": "url", "url": address, "message": why}}
	return Reply{Version: "2.0", ID: m.ID, Result: object{"resultType": "input_required", "inputRequests": object{ourInput: ask}}}
}

// CanVisit reports whether the client would take [Message.Visit]. One that has
// declined would not, and a repeat would lose what the server has asked for.
func (m *Message) CanVisit() bool {
	capabilities := member(member(m.params, "_meta"), "io.modelcontextprotocol/clientCapabilities")
	isFirstRound := member(m.params, "inputResponses") == nil && member(m.params, "requestState") == nil
	isWilling := isFirstRound || m.IsVisiting()
	return isWilling && isObject(member(member(capabilities, "elicitation"), "url"))
}

// IsVisiting reports whether the call is a repeat, by a client that has agreed to open our address.
func (m *Message) IsVisiting() bool { return textOf(member(m.visitResponse(), "action")) == "accept" }

func (m *Message) visitResponse() []byte { return member(member(m.params, "inputResponses"), ourInput) }

// WithoutVisit returns the message as it was before [Message.Visit]. The server has asked for no input.
func (m *Message) WithoutVisit() []byte {
	if m.visitResponse() == nil {
		return m.whole
	}
	params := with(m.params, "inputResponses", nil)
	return with(m.whole, "params", params)
}

// with returns an object with another value at one of its keys, or without that key.
func with(object []byte, name string, replacement []byte) []byte {
	return rewrite(object, func(key string, value []byte) []byte {
		if key == name {
			return replacement
		}
		return value
	})
}
