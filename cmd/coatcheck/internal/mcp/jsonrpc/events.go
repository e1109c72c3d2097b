package jsonrpc

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"io"
	"net/http"
)

// MaxSize is the size of the largest message that we hold.
const MaxSize = 32 << 20

var (
	byteOrderMark = []byte("\ufeff")
	errHugeAnswer = errors.New("an answer that we must read is over 32 MiB")
)

// An event is one of a text/event-stream. A comment between events is an empty one.
type event struct {
	// fields are its lines for id, event and retry.
	fields []byte
	name   string
	// data is nil if it has none.
	data []byte
}

func (e *event) encode(out *bytes.Buffer) {
	if e.fields == nil && e.data == nil {
		out.WriteString(":\n") // it keeps the connection alive
	}
	out.Write(e.fields)
	if e.data != nil {
		for line := range bytes.SplitSeq(e.data, []byte("\n")) {
			out.WriteString("data: ")
			out.Write(line)
			out.WriteByte('\n')
		}
	}
	out.WriteByte('\n')
}

// An eventReader reads events as the HTML standard says to.
type eventReader struct {
	lines *bufio.Scanner
	// searched is how much of the next line is known to have no end. afterCR is whether the last one ended so.
	searched int
	afterCR  bool
}

func newEventReader(stream io.Reader) *eventReader {
	r := &eventReader{lines: bufio.NewScanner(stream)}
	r.lines.Buffer(make([]byte, 512), MaxSize)
	r.lines.Split(r.splitLine)
	return r
}

// splitLine ends a line at CR, LF or both, without waiting to see what follows a CR.
func (r *eventReader) splitLine(data []byte, _ bool) (advance int, line []byte, err error) {
	start := 0
	if r.afterCR && len(data) > 0 && data[0] == '\n' {
		start = 1
	}
	from := max(start, r.searched)
	found := bytes.IndexAny(data[from:], "\r\n")
	if found < 0 {
		r.searched = len(data)
		return 0, nil, nil
	}
	end := from + found
	r.searched, r.afterCR = 0, data[end] == '\r'
	return end + 1, data[start:end], nil
}

// next returns [io.EOF] at the stream's end. An event that is cut off there does not count.
func (r *eventReader) next() (e event, err error) {
	for r.lines.Scan() {
		line := bytes.TrimPrefix(r.lines.Bytes(), byteOrderMark)
		name, value, _ := bytes.Cut(line, []byte(":"))
		hasBegun := e.fields != nil || e.data != nil
		switch string(name) {
		case "":
			isComment := len(line) > 0
			if isComment != hasBegun { // a comment by itself, or the blank line after an event
				return e, nil
			}
		case "id", "event", "retry":
			e.fields = append(append(e.fields, line...), '\n')
			if string(name) == "event" {
				e.name = string(bytes.TrimPrefix(value, []byte(" ")))
			}
		case "data":
			if e.data == nil {
				e.data = []byte{}
			} else {
				e.data = append(e.data, '\n')
			}
			e.data = append(e.data, bytes.TrimPrefix(value, []byte(" "))...)
		}
		if len(e.fields)+len(e.data) > MaxSize {
			return e, errHugeAnswer
		}
	}
	return e, cmp.Or(r.lines.Err(), io.EOF)
}

// EditEvents changes the data of each event in a stream, given its name. Any other answer stays as it is.
func EditEvents(res *http.Response, edit func(name string, data []byte) ([]byte, error)) {
	if IsStream(res.Header) && !isEncoded(res.Header) {
		res.Header.Del("Content-Length")
		res.ContentLength, res.Body = -1, &editedStream{Closer: res.Body, events: newEventReader(res.Body), edit: edit}
	}
}

type editedStream struct {
	io.Closer
	events *eventReader
	edit   func(name string, data []byte) ([]byte, error)
	ready  bytes.Buffer
}

func (s *editedStream) Read(p []byte) (int, error) {
	if s.ready.Len() == 0 {
		e, err := s.events.next()
		if err == nil {
			e.data, err = s.edit(e.name, e.data)
		}
		if err != nil {
			return 0, err
		}
		s.ready = bytes.Buffer{} // one large event must not stay for the stream's life
		e.encode(&s.ready)
	}
	return s.ready.Read(p)
}
