package mcp

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/record/binfields"
	"github.com/coatcheck/coatcheck/internal/seal"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/cookies"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// A pending is an authorization that a browser is working through. It is kept in
// a sealed cookie named after its id, so strangers cannot fill the store, and
// only the browser that saw the consent page can answer it.
//
// This file owns that cookie's format: a version, then the fields in this order. Those after session are extensions.
type pending struct {
	id string
	// expires is when an approval stops counting. The cookie stays, so that a late user can be asked again.
	expires time.Time
	client  holder
	// state is the client's own, which it gets back.
	state string
	// approved is whether the user has agreed.
	approved bool
	// tried has a bit for each of the resource's services that they have been sent to connect.
	tried serviceSet
	// session is the client's, once the user has signed in.
	session session.Ref

	// answer is what the client was told, if anything. That ends the approval.
	answer answer
	// shownUser stands for the account that the user was last shown, if any. Picks are as in accounts.go.
	shownUser string
	picks     []string
	// mustConfirm is whether the user has asked for another account, and so has yet to agree to one.
	mustConfirm bool
}

// The tags of a pending's extensions.
const (
	answerTag = iota + 1
	shownUserTag
	picksTag
	mustConfirmTag
	triedTag
)

func (p *pending) hasSession() bool { return p.session != session.Ref{} }

func (s *Server) isLate(p *pending) bool { return !s.engine.Clock().Now().Before(p.expires) }

// CookieInfix follows the session cookie's name, in the names of our cookies.
const CookieInfix = "-mcp-"

const (
	pendingFormat = 1
	// pendingLifetime is for all of the steps together: none of them moves the end.
	pendingLifetime       = 15 * time.Minute
	pendingCookieLifetime = 24 * time.Hour
	// maxPendingSize keeps a cookie within a browser's 4 KiB, once it has a session and is sealed.
	maxPendingSize = 2700
	// pendingBudget is how much of the Cookie header all of them may take.
	pendingBudget = 4 << 10
)

// newPendingID returns ids that sort by age.
func newPendingID(now time.Time) string {
	return fmt.Sprintf("%011x", now.UnixMilli()) + record.RandomID()
}

func (p *pending) encode() []byte {
	var w binfields.Writer
	w.Int(pendingFormat)
	w.Time(p.expires)
	w.Text(p.client.ID)
	w.Text(p.client.Name)
	w.Text(p.client.Resource)
	w.Bool(p.client.Confidential)
	w.Text(p.client.Challenge)
	w.Text(p.client.Redirect)
	w.Text(p.state)
	w.Bool(p.approved)
	w.Bool(p.tried.has(0))
	w.Text(p.session.Key.Group)
	w.Text(p.session.Key.Name)
	w.Bytes(p.session.Ticket[:])
	more := binfields.Extensions{
		{Tag: answerTag, Value: []byte(p.answer)},
		{Tag: shownUserTag, Value: []byte(p.shownUser)},
		{Tag: picksTag, Value: []byte(strings.Join(p.picks, " "))},
		{Tag: triedTag, Value: []byte{byte(p.tried)}},
	}
	if p.mustConfirm {
		more = append(more, binfields.Extension{Tag: mustConfirmTag, Required: true})
	}
	w.Extensions(more)
	return w
}

func (p *pending) decode(plain []byte) bool {
	r := binfields.NewTextReader(plain)
	if r.Int() != pendingFormat {
		return false
	}
	p.expires = r.Time()
	p.client = holder{ID: r.Text(), Name: r.Text(), Resource: r.Text(), Confidential: r.Bool(), Challenge: r.Text(), Redirect: r.Text()}
	p.state, p.approved = r.Text(), r.Bool()
	if r.Bool() {
		p.tried.add(0)
	}
	p.session.Key.Group, p.session.Key.Name = r.Text(), r.Text()
	copy(p.session.Ticket[:], r.Bytes())
	for _, e := range r.Extensions(mustConfirmTag) {
		switch e.Tag {
		case answerTag:
			p.answer = answer(e.Value)
		case shownUserTag:
			p.shownUser = string(e.Value)
		case picksTag:
			p.picks = strings.Fields(string(e.Value))
		case triedTag:
			for _, bits := range e.Value {
				p.tried = serviceSet(bits)
			}
		case mustConfirmTag:
			p.mustConfirm = true
		}
	}
	return r.Done()
}

// pendingCookie is Lax whatever the session's is: providers send the browser back to it, and no other site may post with it.
func (s *Server) pendingCookie(id, value string, maxAge int) *http.Cookie {
	c := s.cookie //nolint:gosec // Secure is as for the session
	c.Name, c.Value, c.MaxAge, c.HttpOnly, c.SameSite = c.Name+CookieInfix+id, value, maxAge, true, http.SameSiteLaxMode
	return &c
}

// findPending returns [session.ErrEnded] if this browser has none with that id. The one that it returns may be late.
func (s *Server) findPending(r *http.Request, id string) (*pending, error) {
	for name, value := range cookies.All(r.Header) {
		if name != s.cookie.Name+CookieInfix+id {
			continue
		}
		plain, _, err := s.engine.Sealer("mcp", id).Open(value)
		if err != nil && !errors.Is(err, seal.ErrInvalidText) && !errors.Is(err, seal.ErrUnknownKey) {
			return nil, record.Unavailable(err)
		}
		if p := (&pending{id: id}); p.decode(plain) {
			return p, nil
		}
	}
	return nil, session.ErrEnded
}

// savePending sets p's cookie, and clears the oldest others until all fit the budget.
// Approved ones go last: their users are at a provider, with no form that could bring the request back.
func (s *Server) savePending(w http.ResponseWriter, r *http.Request, p *pending) error {
	if p.expires.IsZero() {
		p.expires = s.engine.Clock().Now().Add(pendingLifetime)
	}
	value, err := s.engine.Sealer("mcp", p.id).Seal(p.encode())
	if err != nil {
		return record.Unavailable(err)
	}
	cookies.Set(w.Header(), s.pendingCookie(p.id, value, cookies.MaxAge(pendingCookieLifetime)))

	const mostToClear = 100
	var others []string
	sizes, total := map[string]int{}, len(value)
	for name, value := range cookies.All(r.Header) {
		if id, ok := strings.CutPrefix(name, s.cookie.Name+CookieInfix); ok && len(id) == len(p.id) && id != p.id && len(others) < mostToClear {
			others, sizes[id] = append(others, id), len(name)+len(value)
			total += sizes[id]
		}
	}
	if total <= pendingBudget {
		return nil
	}
	slices.Sort(others)
	var first, last []string
	for _, id := range others {
		if other, err := s.findPending(r, id); err == nil && other.approved {
			last = append(last, id)
		} else {
			first = append(first, id)
		}
	}
	for others = slices.Concat(first, last); total > pendingBudget && len(others) > 0; others = others[1:] {
		s.dropPending(w, others[0])
		total -= sizes[others[0]]
	}
	return nil
}

func (s *Server) dropPending(w http.ResponseWriter, id string) {
	cookies.Set(w.Header(), s.pendingCookie(id, "", -1))
}

// answerLost answers a browser whose authorization could not be found, or has lost its session.
func (s *Server) answerLost(w http.ResponseWriter, r *http.Request, err error) {
	if !errors.Is(err, session.ErrEnded) && !errors.Is(err, session.ErrNoSession) {
		s.config.Sessions.Error(w, r, err)
		return
	}
	pages.Message{
		Title: "Start again from your MCP client",
		Text:  "This request is too old, or began in another browser. If it keeps happening, let this site set cookies.",
		Links: []pages.Link{s.accountLink()},
	}.Write(w, http.StatusBadRequest)
}
