package mcp

import (
	"bytes"
	"errors"
	"io"
	"net/http"
)

// maxReplay is the largest call that we hold, so as to send it again with a new token.
const maxReplay = 64 << 10

var errServerRefused = errors.New("the MCP server answered 401 to a client that we had admitted: it should need no credentials but those that we send")

// Send sends an admitted call, unless its Mcp-Session-Id is another's. It changes r's headers.
func (c *Call) Send(r *http.Request) (*http.Response, error) {
	asked, err := c.openSession(r.Header)
	if err != nil {
		return nil, err
	}
	asked.tellServer(r.Header)
	res, err := c.sendWithToken(r)
	if err != nil {
		return nil, err
	}
	if err := c.sealSession(res.Header, asked); err != nil {
		_ = res.Body.Close()
		return nil, err
	}
	return res, nil
}

// sendWithToken never passes on a 401 from the server: the
// client would take it for our word on its own token, and refresh in a loop.
func (c *Call) sendWithToken(r *http.Request) (*http.Response, error) {
	var body []byte
	replayable := c.Token != "" && !c.once && r.ContentLength >= 0 && r.ContentLength <= maxReplay
	send := func() (*http.Response, error) {
		if body != nil {
			r = r.Clone(r.Context())
			r.Body = io.NopCloser(bytes.NewReader(body))
		}
		res, err := c.server.config.Transport.RoundTrip(r)
		if err == nil && res.StatusCode == http.StatusUnauthorized {
			_ = res.Body.Close()
			return nil, errServerRefused
		}
		return res, err
	}
	if replayable && r.Body != nil {
		body = make([]byte, r.ContentLength)
		if _, err := io.ReadFull(r.Body, body); err != nil {
			return nil, err
		}
	}
	res, err := send()
	if !errors.Is(err, errServerRefused) || c.Token == "" {
		return res, err
	}
	c.Token, err = c.server.serviceToken(r.Context(), c.Principal.User(), c.Resource, c.Token)
	if err != nil {
		return nil, err
	}
	if !replayable {
		return nil, errServerRefused
	}
	r = r.Clone(r.Context())
	c.Authorize(r.Header)
	return send()
}
