package mcp

import (
	"errors"
	"net/http"
	"strconv"
	"strings"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/policy"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/seal"
)

// A server may keep state under an id of its own choice, and most give that state to whoever names it.
// So a client gets the id sealed for its user and its route, and the server gets it back only from them.

const sessionHeader = "Mcp-Session-Id"

var errOtherSession = errors.New("the session's id is not one that this user was given here")

// A transportSession is what a call says of the server's session.
type transportSession struct {
	// sealed and plain are the Mcp-Session-Id, as the client and the server know it, or "".
	sealed, plain string
	// query is the one that the server is to get. The older transport has its id there.
	query string
}

// sealer seals values of one kind for the call's user and route.
func (c *Call) sealer(kind string) seal.Text {
	return c.server.engine.Sealer(kind, strconv.Quote(c.Resource.id)+c.Principal.User())
}

func (c *Call) sessionSealer() seal.Text { return c.sealer("mcp-session") }

// openSession reads the id in a client's request.
func (c *Call) openSession(r *http.Request) (t transportSession, err error) {
	t.sealed = strings.Join(r.Header[sessionHeader], ",") // two ids are no id of ours
	if t.sealed != "" {
		t.plain, err = c.open(t.sealed)
	}
	if err == nil {
		t.query, err = c.openQuery(r.URL)
	}
	return t, err
}

func (c *Call) open(sealed string) (string, error) {
	plain, _, err := c.sessionSealer().Open(sealed)
	switch {
	case errors.Is(err, seal.ErrInvalidText), errors.Is(err, seal.ErrUnknownKey):
		return "", errOtherSession
	case err != nil:
		return "", record.Unavailable(err)
	}
	return string(plain), nil
}

// tellServer leaves no id in r but the server's own. Some servers read "_" or "." in a header's name as "-".
func (t transportSession) tellServer(r *http.Request) {
	h := r.Header
	for name := range h {
		if len(name) == len(sessionHeader) && strings.EqualFold(policy.PlainName(name), sessionHeader) {
			delete(h, name)
		}
	}
	if t.plain != "" {
		h.Set(sessionHeader, t.plain)
	}
	r.URL.RawQuery = t.query
}

// sealSession seals the id in a server's answer. An id that the call came with keeps its
// spelling: each sealing gives another, and clients give up on a session whose id changes.
func (c *Call) sealSession(h http.Header, asked transportSession) error {
	plain := h.Get(sessionHeader)
	if plain == "" {
		return nil
	}
	if plain == asked.plain {
		h.Set(sessionHeader, asked.sealed)
		return nil
	}
	sealed, err := c.sessionSealer().Seal([]byte(plain))
	if err != nil {
		return record.Unavailable(err)
	}
	h.Set(sessionHeader, sealed)
	return nil
}
