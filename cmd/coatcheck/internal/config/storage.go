package config

import (
	"net"
	"slices"

	"github.com/coatcheck/coatcheck/internal/web/origin"
)

// IsTryOut reports whether the settings name no store or folder, and listen only on this machine.
func (s *Settings) IsTryOut() bool {
	namesStorage := s.sources["store"] != "" || s.sources["data-dir"] != ""
	privateIsLocal := s.AdminListen == "" || s.AdminSocket() != "" || isLoopback(s.AdminListen)
	return !namesStorage && isLoopback(s.Listen) && privateIsLocal
}

func isLoopback(address string) bool {
	host, _, err := net.SplitHostPort(address)
	return err == nil && origin.IsLoopback(host)
}

// HasOwnKeys reports whether the keys were given under our own name, and not
// by a variable such as APP_KEY, which may be meant for another program.
func (s *Settings) HasOwnKeys() bool { return s.Keys != "" && !s.keysFromAlias }

// KeepsConnections reports whether the server holds users' tokens apart from
// their sessions. A provider that signs users in counts only if a route or the
// private API can use a connection to it.
func (s *Settings) KeepsConnections() bool {
	for name, p := range s.Providers {
		if p.OnlyVerifies() {
			continue
		}
		if !p.SignIn || s.usesConnectionsTo(name) {
			return true
		}
	}
	return false
}

func (s *Settings) usesConnectionsTo(provider string) bool {
	byRoute := slices.ContainsFunc(s.Routes, func(r Route) bool { return slices.Contains(r.Tokens, provider) })
	byAPI := slices.ContainsFunc(s.AllAdminTokens(), func(t AdminToken) bool {
		return slices.Contains(t.Providers, provider) || slices.Contains(t.Providers, "*")
	})
	return byRoute || byAPI
}
