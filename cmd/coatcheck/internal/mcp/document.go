package mcp

import (
	"bytes"
	"context"
	"encoding/json"
	"net/url"
	"slices"
	"strings"
	"time"
)

// A document is a client metadata document. Its own address is the client's id.
type document struct {
	clientMetadata
	ID string `json:"client_id"`
	// OtherAuthMethods are those that the client can use as well as the one that it prefers.
	OtherAuthMethods []string        `json:"token_endpoint_auth_methods_supported"`
	Keys             json.RawMessage `json:"jwks"`
	KeysURL          string          `json:"jwks_uri"`

	host string
}

func isDocumentID(id string) bool { return strings.Contains(id, "://") }

// documentAddress checks that id may be fetched as a document.
func documentAddress(id string) (*url.URL, error) {
	u, err := parseRedirect(id)
	if err != nil || u.Scheme != "https" || len(u.Path) < 2 || !isPlainPath(&url.URL{Path: u.Path}) {
		return nil, refuse(invalidClient, "a client_id that is an address must use https, and have a plain path")
	}
	return u, nil
}

func (s *Server) fetchDocument(ctx context.Context, id string, maxAge time.Duration) (*document, error) {
	if body := s.config.Settings.Pinned(id); body != nil {
		return parseDocument(id, body)
	}
	body, err := s.fetcher.get(ctx, id, s.namingOf(id, id), maxAge)
	if err != nil {
		return nil, err
	}
	return parseDocument(id, body)
}

// namingOf takes the address of a client's document, or of the keys that it refers to.
func (s *Server) namingOf(id, address string) naming {
	settings := &s.config.Settings
	if settings.Names(id) || settings.Pinned(id) != nil {
		return addressNamed
	}
	if u, err := url.Parse(address); err == nil && settings.NamesHost(u.Hostname()) {
		return hostNamed
	}
	return notNamed
}

func parseDocument(id string, body []byte) (*document, error) {
	u, err := documentAddress(id)
	if err != nil {
		return nil, err
	}
	d := &document{host: strings.ToLower(u.Hostname())}
	switch {
	case json.Unmarshal(withoutBOM(body), d) != nil:
		return nil, refuse(invalidClient, "its metadata document is not a JSON object with the usual fields")
	case d.ID != id:
		return nil, refuse(invalidClient, "the client_id in its metadata document is not that document's address")
	case d.AuthMethod != "" && d.AuthMethod != byNothing && d.AuthMethod != byAssertion:
		return nil, refuse(invalidClient, "the token_endpoint_auth_method in its metadata document must be none or private_key_jwt")
	}
	return d, nil
}

func withoutBOM(body []byte) []byte { return bytes.TrimPrefix(body, []byte("\ufeff")) }

func (d *document) client() *client {
	c := &client{
		id: d.ID, name: cleanName(d.Name, d.host), publisher: d.host,
		confidential: d.AuthMethod == byAssertion && !slices.Contains(d.OtherAuthMethods, byNothing),
	}
	for _, address := range d.Redirects {
		if u, err := parseRedirect(address); err == nil { // the others may be meant for other servers
			c.redirects = append(c.redirects, hashRedirect(address, u))
		}
	}
	return c
}
