package config

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"
)

// MCP is the section "mcp".
type MCP struct {
	IdleTimeout   Duration `name:"idle-timeout" filled:"" help:"End a client's session when it is unused for so long. Default: 30d."`
	TokenLifetime Duration `name:"token-lifetime" filled:"" help:"How long an access token lasts. Default: 1h."`
	ReuseWindow   Duration `name:"reuse-window" filled:"" help:"How long a replaced refresh token still gets an answer. Default: 60s."`
	Clients       []string `name:"clients" filled:"" help:"Accept only these: a metadata document's URL, the host of such documents, or the word registered. Default: all."`
	RedirectHosts []string `name:"redirect-hosts" filled:"" help:"Send codes only to these: a host, *.example.com, localhost, or an app's scheme with its colon. Default: all."`
	Documents     []string `name:"documents" filled:"" sep:"none" help:"Metadata documents to use in place of fetching them: each a file, or the JSON itself in quotes."`

	// pinned has the contents of Documents, by client id.
	pinned map[string][]byte
}

// registeredClients stands in Clients for those that use dynamic registration.
const registeredClients = "registered"

// AcceptsRegistered reports whether clients may register themselves.
func (m *MCP) AcceptsRegistered() bool {
	return m.Clients == nil || slices.Contains(m.Clients, registeredClients)
}

// AcceptsDocuments reports whether any client with a metadata document is accepted.
func (m *MCP) AcceptsDocuments() bool {
	return m.Clients == nil || slices.ContainsFunc(m.Clients, func(c string) bool { return c != registeredClients })
}

// AcceptsDocument reports whether the client whose document is at u is accepted.
func (m *MCP) AcceptsDocument(u *url.URL) bool {
	host := strings.ToLower(u.Hostname())
	hostIsListed := host != registeredClients && listsHost(m.Clients, host)
	return m.Clients == nil || m.Names(u.String()) || hostIsListed
}

// Names reports whether Clients has this very document, which may then be on a private network.
func (m *MCP) Names(document string) bool { return slices.Contains(m.Clients, document) }

// NamesHost reports whether Clients has this very host, which may then be reached through a proxy.
// A wildcard does not count, since a stranger would choose the host.
func (m *MCP) NamesHost(host string) bool {
	isOneHost := host != registeredClients && !strings.ContainsAny(host, "*/")
	return isOneHost && slices.Contains(m.Clients, strings.ToLower(host))
}

// Pinned returns the document that the settings have for a client id, or nil.
func (m *MCP) Pinned(id string) []byte { return m.pinned[id] }

// NamedDocuments returns the addresses of the documents that are pinned or in Clients.
func (m *MCP) NamedDocuments() []string {
	addresses := slices.Collect(maps.Keys(m.pinned))
	for _, entry := range m.Clients {
		if isDocumentAddress(entry) {
			addresses = append(addresses, entry)
		}
	}
	slices.Sort(addresses)
	return slices.Compact(addresses)
}

// AcceptsRedirectTo takes a host in lower case, "localhost", or a scheme with its colon.
func (m *MCP) AcceptsRedirectTo(destination string) bool {
	return m.RedirectHosts == nil || listsHost(m.RedirectHosts, destination)
}

func listsHost(list []string, host string) bool {
	return slices.ContainsFunc(list, func(entry string) bool { return HostMatches(entry, host) })
}

// HasMCP reports whether any route is an MCP server's.
func (s *Settings) HasMCP() bool {
	return slices.ContainsFunc(s.Routes, func(r Route) bool { return r.MCP })
}

var (
	isHostPattern = regexp.MustCompile(`^(\*\.)?[a-z0-9_-]+(\.[a-z0-9_-]+)*$`).MatchString
	isAppScheme   = regexp.MustCompile(`^[a-z][a-z0-9+.-]*:$`).MatchString
)

func (s *Settings) checkMCP() error {
	m := &s.MCP
	m.IdleTimeout = cmp.Or(m.IdleTimeout, Duration(30*24*time.Hour))
	m.TokenLifetime = cmp.Or(m.TokenLifetime, Duration(time.Hour))
	m.ReuseWindow = cmp.Or(m.ReuseWindow, Duration(time.Minute))
	var err error
	switch {
	case m.IdleTimeout < Duration(time.Second) || m.IdleTimeout > Duration(400*24*time.Hour):
		err = errors.New("idle_timeout must be from 1s to 400d")
	case m.TokenLifetime < Duration(time.Second) || m.TokenLifetime > Duration(24*time.Hour):
		err = errors.New("token_lifetime must be from 1s to 24h")
	case m.ReuseWindow < 0 || m.ReuseWindow > Duration(24*time.Hour):
		err = errors.New("reuse_window must be at most 24h")
	case m.Clients != nil && len(m.Clients) == 0, m.RedirectHosts != nil && len(m.RedirectHosts) == 0:
		err = errors.New("an empty list would accept nobody: add an entry, or remove the line")
	default:
		err = cmp.Or(m.checkClients(), m.checkRedirectHosts(), m.readDocuments())
	}
	if err != nil {
		return s.Errorf("mcp", "%w", err)
	}
	return nil
}

func (m *MCP) checkClients() error {
	for i, entry := range m.Clients {
		if isDocumentAddress(entry) {
			continue
		}
		m.Clients[i] = strings.ToLower(entry)
		if !isHostPattern(m.Clients[i]) {
			return fmt.Errorf("clients: entry %d must be like https://example.com/client.json, like example.com, or the word registered", i+1)
		}
	}
	return nil
}

func (m *MCP) readDocuments() (err error) {
	m.pinned = nil
	for i, text := range m.Documents {
		if isDocumentAddress(text) {
			return fmt.Errorf("documents: entry %d is an address: save what it answers in a file, and list that file", i+1)
		}
		if !strings.HasPrefix(text, "{") {
			text, err = ReadText(text)
			if err != nil {
				return fmt.Errorf("documents: entry %d: %w", i+1, err)
			}
		}
		var document struct {
			ID        string   `json:"client_id"`
			Redirects []string `json:"redirect_uris"`
		}
		if json.Unmarshal([]byte(text), &document) != nil || !isDocumentAddress(document.ID) || len(document.Redirects) == 0 {
			return fmt.Errorf(`documents: entry %d must be JSON like {"client_id": "https://example.com/client.json", "redirect_uris": ["http://localhost/callback"]}`, i+1)
		}
		if m.pinned[document.ID] != nil {
			return fmt.Errorf("documents: entry %d has the client_id of an earlier one: remove either", i+1)
		}
		if m.pinned == nil {
			m.pinned = map[string][]byte{}
		}
		m.pinned[document.ID] = []byte(text)
	}
	return nil
}

// isDocumentAddress is false for two addresses in one entry, which would match no client.
func isDocumentAddress(entry string) bool {
	u, err := url.Parse(entry)
	return err == nil && strings.HasPrefix(entry, "https://") && u.Host != "" && len(u.Path) > 1 && !strings.ContainsAny(entry, ", #")
}

func (m *MCP) checkRedirectHosts() error {
	for i, entry := range m.RedirectHosts {
		entry = strings.TrimSuffix(strings.ToLower(entry), "//")
		if entry == "127.0.0.1" || entry == "::1" || entry == "[::1]" {
			entry = "localhost"
		}
		m.RedirectHosts[i] = entry
		isWellFormed := isHostPattern(entry) || isAppScheme(entry)
		if !isWellFormed || entry == "http:" || entry == "https:" {
			return fmt.Errorf(`redirect_hosts: entry %d must be like example.com, "*.example.com", localhost or "cursor:", with no port or path`, i+1)
		}
	}
	return nil
}

// checkMCP checks a route that has mcp.
func (r *Route) checkMCP(prefix string) error {
	switch {
	case r.Pattern != "" || r.Methods != nil || strings.HasPrefix(r.Host, "*"):
		return errors.New("an mcp route is one address: it can have no pattern, no methods and no * in its host")
	case r.Public || r.MaxAge != 0 || r.Passive || r.AllowCrossOrigin:
		return errors.New("an mcp route takes only its clients' tokens: it cannot have public, max_age, passive or allow_cross_origin")
	case strings.HasPrefix(r.Path+"/", prefix+"/") || strings.HasPrefix(r.Path+"/", "/.well-known/"):
		return fmt.Errorf("an mcp route cannot be under %s or /.well-known, where our own routes are", prefix)
	}
	return nil
}
