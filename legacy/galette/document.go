package galette

import (
	"encoding/json"
	"math"
	"strconv"
	"time"
	"unicode/utf8"

	"go.mongodb.org/mongo-driver/v2/bson"
)

const (
	minDocumentSize = 5
	maxDepth        = 64
)

// toJSON converts a document, and reports whether all of it was well formed.
// With no MAC, this strictness is the only sign of damage or a wrong key.
func toJSON(document bson.Raw) (json.RawMessage, bool) {
	tree, ok := convertDocument(document, bson.TypeEmbeddedDocument, 0)
	if !ok {
		return nil, false
	}
	data, err := json.Marshal(tree)
	return data, err == nil
}

// convertDocument returns a map or, for an array, a slice.
func convertDocument(document bson.Raw, kind bson.Type, depth int) (any, bool) {
	if depth > maxDepth || len(document) < minDocumentSize || document.Validate() != nil {
		return nil, false
	}
	elements, err := document.Elements()
	size := minDocumentSize
	members, items := map[string]any{}, []any{}
	for i, element := range elements {
		name := element.Key()
		value, ok := convertValue(element.Value(), depth)
		isMisnumbered := kind == bson.TypeArray && name != strconv.Itoa(i)
		if !ok || !utf8.ValidString(name) || isMisnumbered {
			return nil, false
		}
		members[name] = value
		items = append(items, value)
		size += len(element)
	}
	ok := err == nil && size == len(document)
	if kind == bson.TypeArray {
		return items, ok
	}
	return members, ok
}

func convertValue(v bson.RawValue, depth int) (any, bool) {
	switch v.Type {
	case bson.TypeEmbeddedDocument, bson.TypeArray:
		return convertDocument(v.Value, v.Type, depth+1)
	case bson.TypeString, bson.TypeJavaScript:
		return convertText(v.Value)
	case bson.TypeDouble:
		f, ok := v.DoubleOK()
		if math.IsNaN(f) || math.IsInf(f, 0) {
			return nil, ok // as JSON.stringify has it
		}
		return f, ok
	case bson.TypeInt32, bson.TypeInt64:
		return v.AsInt64OK()
	case bson.TypeBoolean:
		b, ok := v.BooleanOK()
		return b, ok && v.Value[0] <= 1
	case bson.TypeDateTime:
		ms, ok := v.DateTimeOK()
		return time.UnixMilli(ms).UTC().Format("2006-01-02T15:04:05.000Z"), ok
	case bson.TypeBinary:
		_, data, ok := v.BinaryOK()
		return data, ok
	case bson.TypeObjectID:
		id, ok := v.ObjectIDOK()
		return id.Hex(), ok
	case bson.TypeRegex:
		pattern, options, ok := v.RegexOK()
		return "/" + pattern + "/" + options, ok
	case bson.TypeTimestamp:
		seconds, ordinal, ok := v.TimestampOK()
		return uint64(seconds)<<32 | uint64(ordinal), ok
	case bson.TypeNull, bson.TypeUndefined:
		return nil, true
	default:
		return nil, false
	}
}

// convertText reads a length, UTF-8 and a zero byte. The bson package checks
// neither of the last two.
func convertText(value []byte) (string, bool) {
	const lengthSize = 4
	if len(value) <= lengthSize || value[len(value)-1] != 0 {
		return "", false
	}
	text := value[lengthSize : len(value)-1]
	return string(text), utf8.Valid(text)
}
