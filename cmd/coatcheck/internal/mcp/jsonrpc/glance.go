package jsonrpc

import (
	"bytes"
	"slices"
)

// These read for the record alone, so they refuse nothing.

// maxBatch bounds the lines that one request can put into a log.
const maxBatch = 100

// ToolsCalled returns each tool that some server could take body to call. It is false if it cannot tell.
func ToolsCalled(body []byte) (tools []string, ok bool) {
	whole := parse(bytes.TrimPrefix(body, byteOrderMark))
	messages := slices.Values([][]byte{whole})
	if isArray(whole) {
		messages = elements(whole)
	}
	for message := range messages {
		isCall := slices.ContainsFunc(alike(message, "method"), func(method []byte) bool { return fold(textOf(method)) == CallTool })
		if !isCall {
			continue
		}
		before := len(tools)
		for _, params := range alike(message, "params") {
			for _, name := range alike(params, "name") {
				tools = append(tools, textOf(name))
			}
		}
		if len(tools) == before || len(tools) > maxBatch {
			return nil, false
		}
	}
	return tools, whole != nil
}

// alike returns the values at all the keys that some decoder takes for name.
func alike(object []byte, name string) (values [][]byte) {
	for key, value := range members(object) {
		if fold(key) == name {
			values = append(values, value)
		}
	}
	return values
}

// A Result is how a server's answer says that a call went.
type Result int

// The results.
const (
	Unknown Result = iota
	Succeeded
	Failed
)

// ResultOf reads an answer, which may be an event stream, or the start of either.
func ResultOf(answer []byte, isStream bool) Result {
	if !isStream {
		return resultOf(parse(answer))
	}
	for events := newEventReader(bytes.NewReader(answer)); ; {
		e, err := events.next()
		if err != nil {
			return Unknown
		}
		if result := resultOf(parse(e.data)); result != Unknown {
			return result
		}
	}
}

func resultOf(message []byte) Result {
	result := member(message, "result")
	switch {
	case result == nil && member(message, "error") != nil, string(member(result, "isError")) == "true":
		return Failed
	case member(result, "content") != nil:
		return Succeeded
	default:
		return Unknown // such as a task, or a request for input
	}
}
