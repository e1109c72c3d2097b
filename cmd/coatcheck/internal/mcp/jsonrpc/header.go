package jsonrpc

import (
	"encoding/base64"
	"mime"
	"net/http"
	"strings"
)

// CheckMedia refuses a body that the server could decode as anything but JSON in UTF-8.
func CheckMedia(h http.Header) error {
	types := h["Content-Type"]
	if len(types) != 1 || !isJSON(types[0]) || isEncoded(h) {
		return invalid("the body must have the Content-Type application/json, be in UTF-8, and have no Content-Encoding")
	}
	return nil
}

func isJSON(contentType string) bool {
	if contentType == "application/json" {
		return true
	}
	kind, params, err := mime.ParseMediaType(contentType)
	onlyUTF8 := len(params) == 1 && strings.EqualFold(params["charset"], "utf-8") && !strings.Contains(contentType, "*")
	hasKnownParams := len(params) == 0 || onlyUTF8
	return err == nil && kind == "application/json" && hasKnownParams
}

func isEncoded(h http.Header) bool {
	encoding := strings.Join(h["Content-Encoding"], ",")
	return encoding != "" && !strings.EqualFold(encoding, "identity")
}

// CheckMirrors refuses an Mcp-Method or Mcp-Name that says otherwise than m. A server may go by those.
func (m *Message) CheckMirrors(h http.Header) error {
	for name, values := range h {
		for _, value := range values {
			otherMethod := isHeader(name, "Method") && value != m.Method
			otherTool := isHeader(name, "Name") && m.Method == CallTool && unwrap(value) != m.Tool
			if otherMethod || otherTool {
				return &Error{Code: headerMismatch, Message: "the header Mcp-Method or Mcp-Name does not agree with the body"}
			}
		}
	}
	return nil
}

// isHeader reports whether name is Mcp-SUFFIX, with any mark for the hyphen: CGI and WSGI make them all one.
func isHeader(name, suffix string) bool {
	return len(name) == len("Mcp-")+len(suffix) && strings.EqualFold(name[:3], "Mcp") && strings.EqualFold(name[4:], suffix)
}

// unwrap returns "" for a value whose base64 is broken.
func unwrap(value string) string {
	inner, opens := strings.CutPrefix(value, "=?base64?")
	inner, closes := strings.CutSuffix(inner, "?=")
	if !opens || !closes {
		return value
	}
	text, err := base64.StdEncoding.DecodeString(inner)
	if err != nil {
		return ""
	}
	return string(text)
}
