package servicetoken

import (
	"bytes"
	"compress/gzip"
	"encoding/base64"
	"errors"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/mcp/jsonrpc"
)

// Services quote a credential in their error messages, and in the addresses that they redirect to.
// MCP servers pass such messages on, as the results of tools. GraphQL and some other APIs send them with status 200.

// maxHeld is how much of a body we hold, to see whether it tells of a failure. A longer one is taken to.
const maxHeld = 64 << 10

var errUnreadable = errors.New("its answer has a Content-Encoding that we did not ask for, so we cannot look for the token in it")

// AskForReadable has the upstream answer in an encoding that [Set.Conceal] can read.
func (t *Set) AskForReadable(h http.Header) {
	switch accepted := h.Get("Accept-Encoding"); {
	case accepted == "" || len(t.loans) == 0:
	case t.route.MCP, h["Range"] != nil: // a part of a packed answer cannot be unpacked
		h.Set("Accept-Encoding", "identity")
	case strings.Contains(accepted, "gzip"):
		h.Set("Accept-Encoding", "gzip")
	default:
		h.Set("Accept-Encoding", "identity")
	}
}

// Conceal takes the tokens out of an answer's headers, and out of its body where that tells of a failure.
func (t *Set) Conceal(res *http.Response) error {
	if len(t.loans) == 0 {
		return nil
	}
	var secrets []quotable
	for _, loan := range t.loans {
		secrets = append(secrets, newQuotable(loan.Access.Reveal()))
	}
	for _, values := range res.Header {
		for i, value := range values {
			for _, secret := range secrets {
				value = secret.maskText(value)
			}
			values[i] = value
		}
	}
	isError := res.StatusCode >= http.StatusMultipleChoices // a redirect's body repeats its address
	mayTellOfFailure := isError || t.route.MCP || t.isJSONForAnAgent(res)
	if !mayTellOfFailure || res.Body == http.NoBody || res.StatusCode == http.StatusSwitchingProtocols {
		return nil
	}
	for _, loan := range t.loans {
		secrets = append(secrets, newQuotable(base64.StdEncoding.EncodeToString([]byte(loan.Access))))
	}
	if _, basic, isBasic := strings.Cut(res.Request.Header.Get("Authorization"), "Basic "); isBasic {
		secrets = append(secrets, newQuotable(basic))
	}
	c := &concealer{Closer: res.Body, secrets: secrets, isStream: jsonrpc.IsStream(res.Header)}
	c.masksAll = isError || res.StatusCode == http.StatusPartialContent
	c.mayGoOn = res.ContentLength < 0 && !isError && !t.route.MCP
	var err error
	if c.from, err = unpack(res); err == nil {
		res.Body = c
	}
	return err
}

// isJSONForAnAgent leaves out browsers, for which an answer should stay compressed.
func (t *Set) isJSONForAnAgent(res *http.Response) bool {
	isJSON := strings.Contains(strings.ToLower(res.Header.Get("Content-Type")), "json") || jsonrpc.IsStream(res.Header)
	return isJSON && t.who.Pass() != nil
}

// unpack returns an answer's body without its encoding, and has its headers say so.
func unpack(res *http.Response) (io.Reader, error) {
	encoding := strings.ToLower(strings.Join(res.Header["Content-Encoding"], ","))
	switch {
	case encoding == "", encoding == "identity", res.ContentLength == 0:
		return res.Body, nil
	case encoding == "gzip":
		res.Header.Del("Content-Encoding")
		res.Header.Del("Content-Length")
		res.ContentLength = -1
		return gzip.NewReader(res.Body)
	default:
		return nil, errUnreadable
	}
}

// A concealer passes a body on when it has the whole, or a whole event of a stream. It keeps the length.
// Of a body that it has had to pass on in parts, it cannot tell that it is no failure, so it masks all.
type concealer struct {
	io.Closer
	from               io.Reader
	secrets            []quotable
	isStream, masksAll bool
	// mayGoOn is for JSON of no known length, which can be one object after another, for hours.
	mayGoOn bool

	// held has been read, and its first bytes are ready to be passed on.
	held  []byte
	ready int
	err   error
}

// failure marks the result of a tool that has failed, and an error of JSON-RPC, GraphQL and the like.
var failure = regexp.MustCompile(`(?i)"isError"\s*:\s*true|"errors?"\s*:|(?m:^event: ?error)`)

func (c *concealer) Read(p []byte) (int, error) {
	for c.ready == 0 && c.err == nil && len(p) > 0 {
		c.fill(p)
	}
	n := copy(p, c.held[:c.ready])
	c.held, c.ready = c.held[n:], c.ready-n
	if c.ready > 0 {
		return n, nil
	}
	return n, c.err
}

func (c *concealer) fill(buffer []byte) {
	n, err := c.from.Read(buffer)
	c.held, c.err = append(c.held, buffer[:n]...), err
	mayBeCut := 0 // so many of the last bytes may be the start of a secret
	for _, secret := range c.secrets {
		mayBeCut = max(mayBeCut, secret.longestSpelling())
	}
	switch {
	case err != nil:
		c.ready = len(c.held)
	case c.isStream && bytes.ContainsAny(buffer[:n], "\r\n") && endOfEvents(c.held) > 0:
		c.ready = endOfEvents(c.held)
	case c.mayGoOn && !c.isStream && c.canPassPart(buffer[:n]):
		c.ready, c.masksAll = bytes.LastIndexAny(c.held, c.partEnds())+1, true
	case len(c.held) > maxHeld+mayBeCut:
		c.ready, c.masksAll = len(c.held)-mayBeCut, true
	default:
		return
	}
	for _, secret := range c.secrets {
		if secret.mayBeIn(c.held) && (c.masksAll || failure.Match(c.held)) {
			secret.mask(c.held)
		}
	}
}

// endOfEvents returns where the last whole event in a stream's text ends, or else a comment at its start, or 0.
func endOfEvents(text []byte) (end int) {
	for _, blankLine := range []string{"\n\n", "\r\r", "\n\r\n"} {
		if at := bytes.LastIndex(text, []byte(blankLine)); at >= 0 {
			end = max(end, at+len(blankLine))
		}
	}
	if end == 0 && bytes.HasPrefix(text, []byte(":")) { // it keeps the connection alive
		return bytes.IndexAny(text, "\r\n") + 1
	}
	return end
}

// partEnds returns the characters that can end a part of a JSON body, and that are in no secret.
func (c *concealer) partEnds() string {
	if slices.ContainsFunc(c.secrets, func(q quotable) bool { return strings.Contains(q.secret, "}") }) {
		return "\r\n"
	}
	return "\r\n}"
}

// canPassPart reports whether the latest bytes have ended a part, and we need not see the rest to judge it.
func (c *concealer) canPassPart(latest []byte) bool {
	if !bytes.ContainsAny(latest, c.partEnds()) {
		return false
	}
	isQuoted := func(q quotable) bool { return q.mayBeIn(c.held) }
	return c.masksAll || !slices.ContainsFunc(c.secrets, isQuoted) || failure.Match(c.held)
}
