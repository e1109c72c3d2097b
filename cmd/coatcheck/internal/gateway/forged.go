package gateway

import (
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/policy"
)

// This file keeps a client from sending the headers that the app trusts.

// overwritten are the headers that a front proxy replaces with those of the check's answer.
var overwritten = []string{checkNames.user, checkNames.email, checkNames.groups, checkNames.session, checkNames.client, checkNames.accessToken}

// findForged refuses a check whose request has any other header that the app would take for ours.
// We cannot remove it, and the front proxy may not.
func (g *Gateway) findForged(h http.Header) error {
	for name := range h {
		// Front proxies send the second themselves, to say where to return to.
		if slices.Contains(overwritten, name) || name == "X-Auth-Request-Redirect" {
			continue
		}
		if isIdentityHeader(name) || g.policy.SetsHeader(name) {
			return fmt.Errorf("a request has the header %.60q, which the app would take for ours: if your front proxy adds it, add it after the check", name)
		}
	}
	return nil
}

// isIdentityHeader reports whether name is one of ours that say who is there, in any spelling.
func isIdentityHeader(name string) bool {
	if !startsWithX(name) {
		return false
	}
	plain := policy.PlainName(name)
	if rest, ok := strings.CutPrefix(plain, "x-forwarded-"); ok {
		return slices.Contains(identityNames, rest)
	}
	return strings.HasPrefix(plain, "x-auth-request-")
}

func startsWithX(name string) bool {
	return strings.HasPrefix(name, "X") || strings.HasPrefix(name, "x")
}

var (
	identityNames = []string{"user", "email", "groups", "preferred-username", "access-token", "session", "client-id"}
	routingNames  = []string{"x-real-ip", "x-original-url", "x-original-uri", "x-rewrite-url"}
)

// dropForged removes the headers that only we may set, in every spelling.
func dropForged(h http.Header, fromProxy bool) {
	for name := range h {
		if !startsWithX(name) {
			continue
		}
		plain := policy.PlainName(name)
		routing := strings.HasPrefix(plain, "x-forwarded-") || slices.Contains(routingNames, plain)
		// A trusted proxy may set the routing headers, but only in their usual spelling.
		trusted := fromProxy && strings.EqualFold(name, plain)
		forgedRouting := routing && !trusted
		if forgedRouting || isIdentityHeader(name) {
			delete(h, name)
		}
	}
}

// dropTemplated removes a client's own copies of the configured headers, in every spelling.
func (g *Gateway) dropTemplated(h http.Header, own policy.Headers) {
	for name := range h {
		if g.policy.SetsHeader(name) {
			delete(h, name)
		}
	}
	if own.SetAuthorization() {
		delete(h, "Authorization")
	}
}
