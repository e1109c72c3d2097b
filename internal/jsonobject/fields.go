package jsonobject

import (
	"bytes"
	"encoding"
	"encoding/json"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
)

// Fields are the names that encoding/json gives a struct's fields.
type Fields struct {
	names []string
	// Hidden marks a struct that has fields, none of which is exported.
	Hidden bool
	// DecodesByName is false for a struct with an UnmarshalJSON of its own.
	DecodesByName bool
}

// FieldsOf returns nil unless t is a struct, or a pointer to one, that leaves its encoding to encoding/json.
func FieldsOf(t reflect.Type) *Fields {
	t = behindPointers(t)
	encodesItself := reflect.PointerTo(t).Implements(reflect.TypeFor[json.Marshaler]()) ||
		reflect.PointerTo(t).Implements(reflect.TypeFor[encoding.TextMarshaler]())
	if t.Kind() != reflect.Struct || encodesItself {
		return nil
	}
	f := &Fields{DecodesByName: !reflect.PointerTo(t).Implements(reflect.TypeFor[json.Unmarshaler]())}
	exported := f.add(t, nil)
	f.Hidden = t.NumField() > 0 && !exported && t.Size() > 0
	return f
}

func behindPointers(t reflect.Type) reflect.Type {
	for t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	return t
}

// add takes the names of t, which is embedded in each of outer. It reports whether any field is exported.
func (f *Fields) add(t reflect.Type, outer []reflect.Type) (exported bool) {
	for field := range t.Fields() {
		tag := field.Tag.Get("json")
		name, _, _ := strings.Cut(tag, ",")
		inner := behindPointers(field.Type)
		embedded := field.Anonymous && inner.Kind() == reflect.Struct
		switch {
		case embedded && name == "":
			if !slices.Contains(outer, inner) && f.add(inner, append(slices.Clip(outer), t)) {
				exported = true
			}
		case !field.IsExported() && !embedded:
		case tag == "-":
			exported = true
		case name == "":
			f.names, exported = append(f.names, field.Name), true
		default:
			f.names, exported = append(f.names, name), true
		}
	}
	return exported
}

// has ignores case, as encoding/json does.
func (f *Fields) has(name string) bool {
	return slices.ContainsFunc(f.names, func(known string) bool { return strings.EqualFold(known, name) })
}

// KeepUnknown returns the object next, with those members of old that are not among f.
func (f *Fields) KeepUnknown(old, next []byte) []byte {
	var members map[string]json.RawMessage
	if !bytes.HasPrefix(next, []byte("{")) || json.Unmarshal(old, &members) != nil {
		return next // only objects have members
	}
	maps.DeleteFunc(members, func(name string, _ json.RawMessage) bool { return f.has(name) })
	for _, name := range slices.Sorted(maps.Keys(members)) {
		next = next[:len(next)-1]
		if len(next) > 1 {
			next = append(next, ',')
		}
		quoted, _ := json.Marshal(name) // a string always encodes
		next = fmt.Appendf(next, "%s:%s}", quoted, members[name])
	}
	return next
}
