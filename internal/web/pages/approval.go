package pages

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"unicode"
	"unicode/utf16"

	"github.com/coatcheck/coatcheck/internal/jsonobject"
)

// A WaitingCall is one that needs its user's approval, at URL.
type WaitingCall struct{ Client, Tool, URL string }

// An Approval asks whether an MCP client may make one call.
type Approval struct {
	Action, ID   string
	User, Client string
	Access
	Tool string
	// Arguments is a JSON object, with no spaces.
	Arguments []byte
	// Again is whether its user has answered before, with a sign-in that was too old.
	Again bool
}

// Write shows a.
func (a Approval) Write(w http.ResponseWriter) {
	w.Header().Set("X-Frame-Options", "DENY")
	render(w, http.StatusOK, "approval", a)
}

// Shown returns the arguments in lines, with an escape for each character that is invisible or turns the text around it.
func (a Approval) Shown() string {
	const deepestIndent = 12 // past it, there would be more space than text
	var indented bytes.Buffer
	text := a.Arguments
	if jsonobject.Depth(text) <= deepestIndent && json.Indent(&indented, text, "", "  ") == nil {
		text = indented.Bytes()
	}
	var shown strings.Builder
	for _, r := range string(text) {
		isBlank := unicode.In(r, unicode.Variation_Selector, unicode.Other_Default_Ignorable_Code_Point)
		isVisible := unicode.IsPrint(r) && !isBlank
		if isVisible || r == '\n' {
			shown.WriteRune(r)
			continue
		}
		for _, unit := range utf16.Encode([]rune{r}) {
			fmt.Fprintf(&shown, `\u%04x`, unit)
		}
	}
	return shown.String()
}
