package session

import (
	"time"

	"github.com/coatcheck/coatcheck/internal/record/binfields"
)

// A Pass lets whoever holds its token act as a session's user, within bounds that the engine
// stores and its callers enforce. This file owns the format of a session's passes: each is
// a run of bytes, with the fields in this order.
type Pass struct {
	// digest comes first, so that a call finds its pass without decoding the others.
	digest  Digest
	Expires time.Time

	ID, Name string
	// Maker is the admin token that made it, or "" if its user did.
	Maker             string
	Created, LastUsed time.Time
	// Routes are by name. Methods and Tools are nil if it may use all.
	Routes, Methods, Tools []string
	Bindings               Bindings
	// Approvals are those of its calls to tools. The engine does not read them.
	Approvals []byte

	extensions binfields.Extensions
}

func encodePasses(passes []Pass) []byte {
	var all binfields.Writer
	for _, p := range passes {
		all.Bytes(p.Encode())
	}
	return all
}

// Encode returns p's stored form.
func (p *Pass) Encode() []byte {
	var w binfields.Writer
	w.Bytes(p.digest.Bytes())
	w.Time(p.Expires)
	w.Text(p.ID)
	w.Text(p.Name)
	w.Text(p.Maker)
	w.Time(p.Created)
	w.Time(p.LastUsed)
	w.Texts(p.Routes)
	w.Texts(p.Methods)
	w.Texts(p.Tools)
	w.Bytes(p.Bindings.encode())
	w.Bytes(p.Approvals)
	w.Extensions(p.extensions)
	return w
}

// DecodePass reverses [Pass.Encode]. It reports false for a pass with a bound that a later release has added.
func DecodePass(entry []byte) (p Pass, ok bool) {
	r := binfields.NewTextReader(entry)
	copy(p.digest[:], r.Bytes())
	p.Expires = r.Time()
	p.ID, p.Name, p.Maker = r.Text(), r.Text(), r.Text()
	p.Created, p.LastUsed = r.Time(), r.Time()
	p.Routes, p.Methods, p.Tools = r.Texts(), r.Texts(), r.Texts()
	p.Bindings, ok = decodeBindings(r.Bytes())
	p.Approvals = r.Bytes()
	p.extensions = r.Extensions()
	return p, ok && r.Done()
}

// eachPassEntry yields the stored form of each pass.
func (s *State) eachPassEntry(yield func(entry []byte) bool) {
	r := binfields.NewReader(s.passes)
	for {
		entry := r.Bytes()
		if entry == nil || !yield(entry) {
			return
		}
	}
}

// Passes returns those that have not expired, the oldest first. Complete is false if it has left out one that it cannot read.
func (s *State) Passes(now time.Time) (passes []Pass, complete bool) {
	complete = true
	for entry := range s.eachPassEntry {
		p, ok := DecodePass(entry)
		complete = complete && ok
		if ok && now.Before(p.Expires) {
			passes = append(passes, p)
		}
	}
	return passes, complete
}

// passWith returns the pass whose token has this hash, or nil if there is none that counts now.
func (s *State) passWith(presented Digest, now time.Time) *Pass {
	for entry := range s.eachPassEntry {
		var stored Digest
		r := binfields.NewReader(entry)
		copy(stored[:], r.Bytes())
		if !stored.Matches(presented) {
			continue
		}
		if p, ok := DecodePass(entry); ok && now.Before(p.Expires) {
			return &p
		}
	}
	return nil
}
