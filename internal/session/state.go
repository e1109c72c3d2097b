package session

import (
	"fmt"
	"time"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/record/binfields"
)

// State is everything that is stored about a session, in a record or in a
// cookie. This file owns its format: a version, then the fields in this order.
type State struct {
	flags flags
	// ticket admits the session. oldTicket is the one that it replaced, at replacedAt.
	ticket, oldTicket Digest
	replacedAt        time.Time

	User              string
	Created, lastSeen time.Time
	// window is how long the session may be idle.
	window time.Duration
	// The session ends at the earlier of idle, which moves, and Limit, which does not.
	idle, Limit time.Time
	// retainUntil is how long a cookie that can stand without this record may
	// live. Until then the record stays, ended or not, to block it.
	retainUntil time.Time
	// epoch is the user's epoch when the cookie was issued.
	epoch string
	// SignOn is the id of the single sign-on that this session depends on.
	SignOn string

	address, userAgent []byte
	Data               []byte
	Flashes            []string
	// Grant is the tokens of a sign-in at a provider. The engine does not read them.
	Grant []byte

	// These are extensions. generation is everyone's epoch when the cookie was issued.
	generation string
	// Holder is set if a program holds the session by tokens: see held.go.
	Holder []byte
	// app has made the session.
	app App
	// passes are as passformat.go stores them. Most requests need none, so they stay encoded.
	passes []byte
	// Bindings are the accounts that the holder has been given.
	Bindings Bindings
	// extensions are those that a later release has added.
	extensions binfields.Extensions
}

const (
	generationTag = 1
	holderTag     = 2
	appTag        = 3
	passesTag     = 4
	bindingsTag   = 5
)

type flags int64

const (
	tombstone     flags = 1 << iota // the session has ended
	transient                       // its cookie ends with the browser
	probation                       // a guest whose cookie has not come back yet
	fixedWindow                     // the window was chosen, and no token's life changes it
	checkEpoch                      // made from a cookie, perhaps behind the back of a revoke-all
	slidesOnWrite                   // its term starts again at each of its app's writes
	fixedTerm                       // its term is its window, which nothing starts again
)

func (s *State) is(f flags) bool { return s.flags&f != 0 }

func (s *State) set(f flags, on bool) {
	s.flags &^= f
	if on {
		s.flags |= f
	}
}

// Transient reports whether the session's cookie is to end with the browser.
func (s *State) Transient() bool { return s.is(transient) }

// setDevice ignores a caller who does not know the device.
func (s *State) setDevice(d Device) {
	if d == (Device{}) {
		return
	}
	if string(s.address) != d.Address || string(s.userAgent) != d.UserAgent {
		s.address, s.userAgent = []byte(d.Address), []byte(d.UserAgent)
	}
}

const stateFormat = 1

func (s *State) encode() []byte {
	w := make(binfields.Writer, 0, 96+len(s.User)+len(s.address)+len(s.userAgent)+len(s.Data)+len(s.Grant))
	w.Int(stateFormat)
	w.Int(int64(s.flags))
	w.Bytes(s.ticket.Bytes())
	w.Bytes(s.oldTicket.Bytes())
	w.Time(s.replacedAt)
	w.Text(s.User)
	w.Time(s.Created)
	w.Time(s.lastSeen)
	w.Int(s.window.Milliseconds())
	w.Time(s.idle)
	w.Time(s.Limit)
	w.Time(s.retainUntil)
	w.Text(s.epoch)
	w.Text(s.SignOn)
	w.Bytes(s.address)
	w.Bytes(s.userAgent)
	w.Bytes(s.Data)
	w.Texts(s.Flashes)
	w.Bytes(s.Grant)
	if s.generation != "" {
		w.Extensions(binfields.Extensions{{Tag: generationTag, Value: []byte(s.generation)}})
	}
	if s.Holder != nil {
		w.Extensions(binfields.Extensions{{Tag: holderTag, Value: s.Holder}})
	}
	if s.app.Name != "" {
		w.Extensions(binfields.Extensions{{Tag: appTag, Required: s.app.HasNeighbours, Value: []byte(s.app.Name)}})
	}
	if s.passes != nil {
		w.Extensions(binfields.Extensions{{Tag: passesTag, Value: s.passes}})
	}
	if s.Bindings != nil {
		// A release that knows nothing of labels would use the usual account in place of the chosen one.
		w.Extensions(binfields.Extensions{{Tag: bindingsTag, Required: s.Bindings.hasLabel(), Value: s.Bindings.encode()}})
	}
	w.Extensions(s.extensions)
	return w
}

// decode reads body into s, which then shares its memory.
func (s *State) decode(body []byte) error {
	r := binfields.NewReader(body)
	if r.Int() != stateFormat {
		return record.ErrLaterFormat
	}
	*s = State{flags: flags(r.Int())}
	copy(s.ticket[:], r.Bytes())
	copy(s.oldTicket[:], r.Bytes())
	s.replacedAt = r.Time()
	s.User = r.Text()
	s.Created = r.Time()
	s.lastSeen = r.Time()
	s.window = time.Duration(r.Int()) * time.Millisecond
	s.idle = r.Time()
	s.Limit = r.Time()
	s.retainUntil = r.Time()
	s.epoch = r.Text()
	s.SignOn = r.Text()
	s.address = r.Bytes()
	s.userAgent = r.Bytes()
	s.Data = r.Bytes()
	s.Flashes = r.Texts()
	s.Grant = r.Bytes()
	for _, e := range r.Extensions(appTag, bindingsTag) {
		switch e.Tag {
		case generationTag:
			s.generation = string(e.Value)
		case holderTag:
			s.Holder = e.Value
		case appTag:
			s.app = App{string(e.Value), e.Required}
		case passesTag:
			s.passes = e.Value
		case bindingsTag:
			var ok bool
			if s.Bindings, ok = decodeBindings(e.Value); !ok {
				return record.ErrLaterFormat
			}
		default:
			s.extensions = append(s.extensions, e)
		}
	}
	if !r.Done() {
		return record.ErrLaterFormat
	}
	return nil
}

// read decodes r. An absent record gives the zero state, which is not live.
func (s *State) read(r *record.Record) error {
	if !r.Exists() {
		*s = State{}
		return nil
	}
	return s.decode(r.Body)
}

// OwnerOf returns the user whose session r is. It is "" for a guest's, a tombstone, and a later format.
func OwnerOf(r record.Record) string {
	var s State
	if s.read(&r) != nil || s.is(tombstone) {
		return ""
	}
	return s.User
}

// write makes s the content of r.
func (s *State) write(r *record.Record, now time.Time) error {
	if err := s.checkSize(); err != nil {
		return err
	}
	r.Body, r.Expires = s.encode(), s.recordExpiry(now)
	return nil
}

const (
	maxDataSize     = 256 << 10
	maxNewGuestSize = 16 << 10
	maxGrantSize    = 256 << 10
	// maxContentSize bounds data, passes and grant together, and leaves room in a record for the rest.
	maxContentSize = 378 << 10
)

func (s *State) dataSize() int {
	size := len(s.Data)
	for _, flash := range s.Flashes {
		size += 4 + len(flash)
	}
	return size
}

// grantRoom returns how many bytes the session's grant may take.
func (s *State) grantRoom() int { return min(maxGrantSize, maxContentSize-s.dataSize()-len(s.passes)) }

func (s *State) checkSize() error {
	size, limit := s.dataSize(), maxDataSize
	if s.is(probation) {
		limit = maxNewGuestSize
	}
	if size <= limit {
		size, limit = len(s.Grant), s.grantRoom()
	}
	if size > limit {
		return fmt.Errorf("%w: %d bytes, where the limit is %d", ErrTooLarge, size, limit)
	}
	return nil
}
