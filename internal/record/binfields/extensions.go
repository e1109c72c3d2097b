package binfields

import "slices"

// An Extension is a field that was added to a format after its release.
type Extension struct {
	// Tag names the field within its format. It is positive, and never reused.
	Tag int64
	// Required marks a field without which the record would be misread. A
	// reader that does not know its tag must refuse the record.
	Required bool
	Value    []byte
}

// Extensions follow a format's fixed fields. Each is its tag, whether it is
// required, and its value. With none, nothing follows: the bytes are those of
// the format as it was released.
//
// A reader keeps the ones that it does not know, and writes them back.
type Extensions []Extension

// Extensions appends all of list.
func (w *Writer) Extensions(list Extensions) {
	for _, e := range list {
		w.Int(e.Tag)
		w.Bool(e.Required)
		w.Bytes(e.Value)
	}
}

// Extensions reads the rest of the buffer. A required one whose tag is not
// among known is a bad field.
func (r *Reader) Extensions(known ...int64) Extensions {
	var list Extensions
	for len(r.rest) > 0 {
		e := Extension{Tag: r.Int(), Required: r.Bool(), Value: r.Bytes()}
		cannotHonour := e.Required && !slices.Contains(known, e.Tag)
		if e.Tag <= 0 || cannotHonour {
			*r = Reader{bad: true}
			return nil
		}
		list = append(list, e)
	}
	return list
}
