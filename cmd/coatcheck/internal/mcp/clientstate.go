package mcp

import (
	"net/netip"
	"slices"
	"time"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/record/binfields"
	"github.com/coatcheck/coatcheck/internal/session"
)

// A clientState is the part of a session's state that only a client's has. This
// file owns its format: a version, then the fields in this order. The engine reads
// the name and the number of pairs, to list the session.
type clientState struct {
	holder
	code session.Digest
	// pairs are the tokens that may still count, the newest last.
	pairs      []pair
	extensions binfields.Extensions
}

// A pair is the hashes of an access token and of the refresh token that came with it.
type pair struct {
	access, refresh session.Digest
	// salt, the refresh token before, and a key of ours give both tokens again. The first pair has none.
	salt string
	// expires is the access token's end.
	issued, expires time.Time
	// replaced is when the client was known to have been sent a newer pair, or zero.
	replaced time.Time
}

const clientFormat = 1

func (c *clientState) encode() []byte {
	var w binfields.Writer
	w.Int(clientFormat)
	w.Text(c.ID)
	w.Text(c.Name)
	w.Text(c.Resource)
	w.Bool(c.Confidential)
	w.Text(c.Challenge)
	w.Text(c.Redirect)
	w.Bytes(c.code.Bytes())
	w.Int(int64(len(c.pairs)))
	for _, p := range c.pairs {
		w.Bytes(p.access[:])
		w.Bytes(p.refresh[:])
		w.Text(p.salt)
		w.Time(p.issued)
		w.Time(p.expires)
		w.Time(p.replaced)
	}
	w.Extensions(c.extensions)
	return w
}

func decodeClient(body []byte) (*clientState, error) {
	r := binfields.NewTextReader(body)
	if r.Int() != clientFormat {
		return nil, record.ErrLaterFormat
	}
	c := &clientState{holder: holder{ID: r.Text(), Name: r.Text(), Resource: r.Text(), Confidential: r.Bool(), Challenge: r.Text(), Redirect: r.Text()}}
	copy(c.code[:], r.Bytes())
	c.pairs = make([]pair, r.Count())
	for i := range c.pairs {
		p := &c.pairs[i]
		copy(p.access[:], r.Bytes())
		copy(p.refresh[:], r.Bytes())
		p.salt, p.issued, p.expires, p.replaced = r.Text(), r.Time(), r.Time(), r.Time()
	}
	c.extensions = r.Extensions()
	if !r.Done() {
		return nil, record.ErrLaterFormat
	}
	return c, nil
}

// extension returns the value of the one with this tag, or nil.
func (c *clientState) extension(tag int64) []byte {
	for _, e := range c.extensions {
		if e.Tag == tag {
			return e.Value
		}
	}
	return nil
}

// setExtension replaces the one with this tag. A nil value removes it.
func (c *clientState) setExtension(tag int64, value []byte) {
	c.extensions = slices.DeleteFunc(c.extensions, func(e binfields.Extension) bool { return e.Tag == tag })
	if value != nil {
		c.extensions = append(c.extensions, binfields.Extension{Tag: tag, Value: value})
	}
}

// replacersTag is the extension that says which address replaced a pair. For each pair where that is known, it has the
// pair's id and the address. It does not go by position, since a release that lacks it adds and drops pairs too.
const replacersTag = 1

// A pairID is the start of the hash of a pair's refresh token.
type pairID [8]byte

func (p *pair) id() (id pairID) {
	copy(id[:], p.refresh[:])
	return id
}

// replacers is apart from decodeClient because only a refresh needs them. If they cannot be read, there are none.
func (c *clientState) replacers() map[pairID]netip.Addr {
	replacers := map[pairID]netip.Addr{}
	value := c.extension(replacersTag)
	if value == nil {
		return replacers
	}
	r := binfields.NewReader(value)
	for range r.Count() {
		var id pairID
		copy(id[:], r.Bytes())
		replacers[id], _ = netip.AddrFromSlice(r.Bytes()) // the zero address matches no client's
	}
	if !r.Done() {
		clear(replacers)
	}
	return replacers
}

// setReplacers keeps the replacers of the pairs that c has.
func (c *clientState) setReplacers(replacers map[pairID]netip.Addr) {
	known := slices.DeleteFunc(slices.Clone(c.pairs), func(p pair) bool { return !replacers[p.id()].IsValid() })
	if len(known) == 0 {
		c.setExtension(replacersTag, nil)
		return
	}
	var w binfields.Writer
	w.Int(int64(len(known)))
	for _, p := range known {
		id := p.id()
		w.Bytes(id[:])
		w.Bytes(replacers[id].AsSlice())
	}
	c.setExtension(replacersTag, w)
}

func (c *clientState) redeemed() bool { return len(c.pairs) > 0 }

// holds reports whether t's hash is here, and t is no access token that has expired.
func (c *clientState) holds(t session.Token, now time.Time) bool {
	hash := t.Digest()
	switch t.Kind {
	case codeKind:
		return c.code.Matches(hash)
	case refreshKind:
		return c.pairOf(hash) >= 0
	default:
		return slices.ContainsFunc(c.pairs, func(p pair) bool { return p.access.Matches(hash) && now.Before(p.expires) })
	}
}

// pairOf returns the index of a refresh token's pair, or -1.
func (c *clientState) pairOf(refresh session.Digest) int {
	return slices.IndexFunc(c.pairs, func(p pair) bool { return p.refresh.Matches(refresh) })
}
