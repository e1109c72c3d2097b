package mcp

import (
	"cmp"
	"context"
	"strings"
	"unicode"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
)

// A client is what we know of a program that asks for authorization.
type client struct {
	id, name string
	// publisher is the host of its metadata document, or "" if it registered.
	publisher string
	// confidential is whether it must prove who it is, to get tokens.
	confidential bool
	redirects    []redirectHash
}

// maxIDLength is above any id that we give out, and any real document's address.
const maxIDLength = 1024

// findClient returns a refusal if id is of no client that we accept.
func (s *Server) findClient(ctx context.Context, id string) (*client, error) {
	if err := s.checkAccepted(id); err != nil {
		return nil, err
	}
	if isDocumentID(id) {
		d, err := s.fetchDocument(ctx, id, cacheTime)
		if err != nil {
			return nil, err
		}
		return d.client(), nil
	}
	r, err := parseRegistration(id)
	if err != nil {
		return nil, err
	}
	return &client{id: id, name: r.name, confidential: r.hasSecret(), redirects: r.redirects}, nil
}

// checkAccepted applies the setting that limits clients.
func (s *Server) checkAccepted(id string) error { return checkListed(&s.config.Settings, id) }

func checkListed(settings *config.MCP, id string) error {
	accepted := settings.AcceptsRegistered()
	if isDocumentID(id) {
		u, err := documentAddress(id)
		if err != nil {
			return err
		}
		accepted = settings.AcceptsDocument(u)
	}
	switch {
	case id == "" || len(id) > maxIDLength:
		return refuse(invalidClient, "the client_id is missing or too long")
	case !accepted:
		return refuse(invalidClient, "this client is not among the clients in this site's mcp settings")
	}
	return nil
}

// stillAccepts reports whether settings, which may be newer than a client's session, would let it authorize again.
func stillAccepts(settings *config.MCP, h holder) bool {
	if settings.Clients != nil && checkListed(settings, h.ID) != nil {
		return false
	}
	if settings.RedirectHosts == nil {
		return true
	}
	u, err := parseRedirect(h.Redirect)
	return err == nil && settings.AcceptsRedirectTo(destination(u))
}

const maxNameLength = 60

// cleanName returns a client's name as one short line, with nothing that is invisible or turns the text around it.
func cleanName(name, fallback string) string {
	name = strings.Map(func(r rune) rune {
		if unicode.IsSpace(r) {
			return ' '
		}
		if !unicode.IsPrint(r) {
			return -1
		}
		return r
	}, name)
	letters := []rune(strings.Join(strings.Fields(name), " "))
	if len(letters) > maxNameLength {
		letters = append(letters[:maxNameLength-1], '…')
	}
	return cmp.Or(string(letters), fallback)
}
