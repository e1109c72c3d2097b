package policy

import (
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
)

// This file says in which headers a route's upstream gets its services' tokens.

// cutService reads a placeholder that stands for a service's token.
func cutService(name string) (provider string, isEncoded, ok bool) {
	kind, provider, _ := strings.Cut(name, ".")
	return provider, kind == "token_base64", kind == "token" || kind == "token_base64"
}

// services returns the providers whose tokens h has.
func (h Header) services() (providers []string) {
	for _, match := range placeholder.FindAllStringSubmatch(h.Template, -1) {
		if provider, _, ok := cutService(match[1]); ok {
			providers = append(providers, provider)
		}
	}
	return providers
}

// BearerHeader is where a token goes unless the settings say otherwise.
func BearerHeader(provider string) Header {
	return Header{"Authorization", "Bearer {token." + provider + "}"}
}

// compileHeaders sorts the route's own headers into those that carry tokens and the rest, which add to everywhere.
func (r *Route) compileHeaders(everywhere Headers) (err error) {
	own, err := parseHeaders(r.Route.Headers)
	if err != nil {
		return err
	}
	r.Headers = everywhere
	unplaced := slices.Clone(r.Tokens)
	for _, h := range own {
		services := h.services()
		tellsOfUser := len(placeholder.FindAllString(h.Template, -1)) > len(services)
		stranger := slices.IndexFunc(services, func(name string) bool { return !slices.Contains(r.Tokens, name) })
		switch {
		case stranger >= 0:
			return fmt.Errorf("%s has the token for %q, which is not under the route's token", h.Name, services[stranger])
		case tellsOfUser && r.IsThirdParty():
			return fmt.Errorf("%s: a token route passes on no identity, so its headers can have only {token.NAME} and fixed text", h.Name)
		case tellsOfUser && services != nil:
			return fmt.Errorf("%s has a service's token, so it can have no other placeholder: use two headers", h.Name)
		case services != nil, r.IsThirdParty():
			r.TokenHeaders = append(r.TokenHeaders, h)
			unplaced = slices.DeleteFunc(unplaced, func(name string) bool { return slices.Contains(services, name) })
		default:
			r.Headers = r.Headers.with(h)
		}
	}
	if len(unplaced) == 0 {
		return nil
	}
	if last := unplaced[len(unplaced)-1]; len(unplaced) > 1 || r.TokenHeaders.SetAuthorization() {
		return fmt.Errorf(`only one token can go in Authorization: say where that for %[1]s goes, as in headers: {X-%[1]s-Token: "{token.%[1]s}"}`, last)
	}
	r.TokenHeaders = append(r.TokenHeaders, BearerHeader(unplaced[0]))
	return nil
}

// WithTokens returns the value of one of a route's TokenHeaders.
func (h Header) WithTokens(tokenOf func(provider string) string) string {
	return h.Fill(func(name string) string {
		provider, isEncoded, _ := cutService(name)
		if isEncoded {
			return base64.StdEncoding.EncodeToString([]byte(tokenOf(provider)))
		}
		return tokenOf(provider)
	})
}
