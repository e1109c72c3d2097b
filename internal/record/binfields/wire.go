// Package binfields has the field types that stored formats are made of.
//
// A number is a varint. A time is a number of Unix milliseconds, with 0 for
// none. Bytes, strings and lists have their length in front.
package binfields

import (
	"encoding/binary"
	"time"
)

// A Writer appends fields to itself.
type Writer []byte

// Int appends a number.
func (w *Writer) Int(n int64) { *w = binary.AppendVarint(*w, n) }

// Time appends a time.
func (w *Writer) Time(t time.Time) {
	if t.IsZero() {
		w.Int(0)
		return
	}
	w.Int(t.UnixMilli())
}

// Bytes appends bytes.
func (w *Writer) Bytes(b []byte) {
	w.Int(int64(len(b)))
	*w = append(*w, b...)
}

// Text appends a string.
func (w *Writer) Text(s string) {
	w.Int(int64(len(s)))
	*w = append(*w, s...)
}

// Texts appends a list of strings.
func (w *Writer) Texts(list []string) {
	w.Int(int64(len(list)))
	for _, s := range list {
		w.Text(s)
	}
}

// Bool appends 1 or 0.
func (w *Writer) Bool(b bool) {
	if b {
		w.Int(1)
	} else {
		w.Int(0)
	}
}

// A Reader takes fields from a buffer. After a bad field it returns zeros, so
// that callers check only once, with [Reader.Done].
type Reader struct {
	rest []byte
	text string // a copy of the buffer, if strings are to share one
	bad  bool
}

// NewReader returns a reader of b.
func NewReader(b []byte) Reader { return Reader{rest: b} }

// NewTextReader is [NewReader] for a buffer that is mostly strings. They all
// share one allocation.
func NewTextReader(b []byte) Reader { return Reader{rest: b, text: string(b)} }

// Int reads a number.
func (r *Reader) Int() int64 {
	n, size := binary.Varint(r.rest)
	if size <= 0 {
		*r = Reader{bad: true}
		return 0
	}
	r.rest = r.rest[size:]
	return n
}

// Bool reads a truth value.
func (r *Reader) Bool() bool { return r.Int() != 0 }

// Count reads the number of items in a list, each of which takes at least a byte.
func (r *Reader) Count() int {
	n := r.Int()
	if n < 0 || n > int64(len(r.rest)) {
		*r = Reader{bad: true}
		return 0
	}
	return int(n)
}

// Time reads a time.
func (r *Reader) Time() time.Time {
	if ms := r.Int(); ms != 0 {
		return time.UnixMilli(ms)
	}
	return time.Time{}
}

// Bytes reads bytes, without copying them. No bytes read as nil.
func (r *Reader) Bytes() []byte {
	n := r.Count()
	if n == 0 {
		return nil
	}
	b := r.rest[:n:n]
	r.rest = r.rest[n:]
	return b
}

// Text reads a string.
func (r *Reader) Text() string {
	b := r.Bytes()
	if r.text == "" {
		return string(b)
	}
	end := len(r.text) - len(r.rest)
	return r.text[end-len(b) : end]
}

// Texts reads a list of strings. An empty list reads as nil.
func (r *Reader) Texts() []string {
	n := r.Count()
	if n == 0 {
		return nil
	}
	list := make([]string, n)
	for i := range list {
		list[i] = r.Text()
	}
	return list
}

// Done reports whether every field was whole and nothing is left over.
func (r *Reader) Done() bool { return !r.bad && len(r.rest) == 0 }
