package jsonobject

import (
	"bytes"
	"encoding/json"
	"sync"
)

// A strictDecoder is used again, which saves its buffer and its state.
type strictDecoder struct {
	*json.Decoder
	input bytes.Reader
}

var strictDecoders = sync.Pool{New: func() any {
	d := new(strictDecoder)
	d.Decoder = json.NewDecoder(&d.input)
	d.DisallowUnknownFields()
	return d
}}

// DecodeExactly reports whether data is one value, with no field that into lacks. If not, into may be half filled.
func DecodeExactly(data []byte, into any) bool {
	d := strictDecoders.Get().(*strictDecoder)
	d.input.Reset(data)
	start := d.InputOffset()
	if d.Decode(into) != nil || d.InputOffset()-start != int64(len(data)) {
		return false // it may hold an error or a rest, so nobody else gets it
	}
	strictDecoders.Put(d)
	return true
}
