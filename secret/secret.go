// Package secret has the type that keeps tokens and passwords out of logs.
package secret

import (
	"fmt"
	"io"
	"log/slog"
)

const redacted = "[redacted]"

// A String prints as [redacted] through fmt, slog and JSON. It reads from JSON
// and YAML as any string does.
type String string

// Reveal returns the secret itself.
func (s String) Reveal() string { return string(s) }

// String returns [redacted].
func (String) String() string { return redacted }

// Format implements [fmt.Formatter], for every verb.
func (String) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, redacted) }

// LogValue implements [slog.LogValuer].
func (String) LogValue() slog.Value { return slog.StringValue(redacted) }

// MarshalText implements [encoding.TextMarshaler], which JSON uses.
func (String) MarshalText() ([]byte, error) { return []byte(redacted), nil }
