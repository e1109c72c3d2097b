package servicetoken

import (
	"bytes"
	"io"
	"regexp"
	"slices"
	"strings"
)

// maxHeld is how much of a body we hold, to see whether it tells of a failure. A longer one is taken to.
const maxHeld = 64 << 10

// A concealer passes a body on when it has the whole, or a whole event of a stream. It keeps the length.
// Once it has had to pass on a part of either, it can no longer tell what is a failure, and masks all.
type concealer struct {
	io.Closer
	from               io.Reader
	secrets            []quotable
	isStream, masksAll bool
	// mayGoOn is whether the body can last for hours, so that its client cannot wait for the end.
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
	case c.isStream && endsEvent(c.held):
		c.ready = len(c.held)
	case c.mayGoOn && c.canPassPart(buffer[:n]):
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

// endsEvent reports whether a stream's text ends with a blank line.
func endsEvent(text []byte) bool {
	return bytes.HasSuffix(text, []byte("\n\n")) || bytes.HasSuffix(text, []byte("\n\r\n"))
}

// partEnds returns the characters that can end a part of a body, and that are in no secret.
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
