package mcp

import (
	"encoding/json"
	"net/http"
	"net/url"
	"regexp"
	"strings"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/mcp/jsonrpc"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/seal"
)

// In the older HTTP+SSE transport (2024-11-05), a client opens a stream, whose first event names an address
// for its messages. That address has the session's id in its query, so we seal the query, as we do an Mcp-Session-Id.
//
// All answers come on the stream, which another replica may hold. So to answer a call ourselves, we send
// the server a ping in its place, whose id is our reply, sealed. Whoever holds the stream opens it there.

const (
	sealedQuery = "sealed_session_id="
	sealedReply = "coatcheck-reply:"
)

// guardsQueries reports whether a session's id in a query must be one that we have sealed. Where
// we have no rules to keep, and have never seen this transport, such a query may mean something else.
func (c *Call) guardsQueries() bool {
	_, isOlder := c.server.olderTransports.Load(c.Resource.id)
	return isOlder || c.Resource.route.Tools != nil
}

// mayOpenOlderTransport reports whether r may be for a stream outside of any session.
func (c *Call) mayOpenOlderTransport(r *http.Request) bool {
	if r.Method != http.MethodGet || r.Header.Get(sessionHeader) != "" {
		return false
	}
	return strings.Contains(strings.ToLower(r.Header.Get("Accept")), "text/event-stream") || c.guardsQueries()
}

// isOlderTransport reports whether r is a message to an address that we have sealed.
func isOlderTransport(r *http.Request) bool { return strings.HasPrefix(r.URL.RawQuery, sealedQuery) }

// editOlderStream changes the data of one of the stream's events. MapBack has an address lead through us.
func (c *Call) editOlderStream(name string, data []byte, mapBack func(string) string) ([]byte, error) {
	if name != "endpoint" {
		return c.openReply(data), nil
	}
	c.server.olderTransports.Store(c.Resource.id, true)
	address, query, _ := strings.Cut(string(data), "?")
	sealed, err := c.sessionSealer().Seal([]byte(query))
	return []byte(mapBack(address) + "?" + sealedQuery + sealed), err
}

// openQuery returns the query that the server is to get.
func (c *Call) openQuery(u *url.URL) (string, error) {
	if namesOwnID(u.RawQuery) && c.guardsQueries() {
		return "", errOtherSession
	}
	sealed, isSealed := strings.CutPrefix(u.RawQuery, sealedQuery)
	if !isSealed {
		return u.RawQuery, nil
	}
	sealed, added, hasAdded := strings.Cut(sealed, "&")
	query, err := c.open(sealed)
	if hasAdded {
		query += "&" + added
	}
	return query, err
}

// namesOwnID reports whether a client has sent the server's own id, which it can only have from elsewhere, such as a log.
func namesOwnID(query string) bool {
	for pair := range strings.FieldsFuncSeq(query, func(r rune) bool { return r == '&' || r == ';' }) {
		name, _, _ := strings.Cut(pair, "=")
		name, _ = url.QueryUnescape(name) // with a bad escape, no server would take it for the id
		if strings.EqualFold(notLetters.ReplaceAllString(name, ""), "sessionid") {
			return true
		}
	}
	return false
}

// notLetters covers the SDKs' sessionId and session_id, and the likes of [sessionId], which Express takes for the first.
var notLetters = regexp.MustCompile(`\PL`)

func (c *Call) replySealer() seal.Text { return c.sealer("mcp-reply") }

// pingFor returns the message that brings a reply of ours to the client's stream.
func (c *Call) pingFor(reply jsonrpc.Reply) ([]byte, error) {
	plain, err := json.Marshal(reply)
	if err != nil {
		return nil, err
	}
	sealed, err := c.replySealer().Seal(plain)
	if err != nil {
		return nil, record.Unavailable(err)
	}
	return []byte(`{"jsonrpc":"2.0","id":"` + sealedReply + sealed + `","method":"ping"}`), nil
}

var replyInID = regexp.MustCompile(`"` + sealedReply + `([\w-]+)"`)

// openReply returns our reply, if message is the server's answer to such a ping, and otherwise message.
func (c *Call) openReply(message []byte) []byte {
	if match := replyInID.FindSubmatch(message); match != nil {
		if reply, _, err := c.replySealer().Open(string(match[1])); err == nil {
			return reply
		}
	}
	return message
}
