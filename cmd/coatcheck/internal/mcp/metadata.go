package mcp

import (
	"net/http"
	"net/url"
	"strings"

	"github.com/coatcheck/coatcheck/internal/web/pages"
)

const (
	serverMetadataPath   = "/.well-known/oauth-authorization-server"
	resourceMetadataPath = "/.well-known/oauth-protected-resource"
)

// The ways in which a client can say who it is.
const (
	byNothing   = "none"
	byHeader    = "client_secret_basic"
	byForm      = "client_secret_post"
	byAssertion = "private_key_jwt"
)

// serverMetadata is RFC 8414's. Some clients ask for it with the resource's path at the end.
func (s *Server) serverMetadata(w http.ResponseWriter, _ *http.Request) {
	methods := []string{byNothing, byHeader, byForm, byAssertion}
	var algorithms []string
	for _, a := range assertionAlgorithms {
		algorithms = append(algorithms, string(a))
	}
	var registration string
	if s.config.Settings.AcceptsRegistered() {
		registration = s.url("register")
	}
	pages.JSON(w, http.StatusOK, struct {
		Issuer               string   `json:"issuer"`
		Authorization        string   `json:"authorization_endpoint"`
		Token                string   `json:"token_endpoint"`
		Revocation           string   `json:"revocation_endpoint"`
		Registration         string   `json:"registration_endpoint,omitempty"`
		ResponseTypes        []string `json:"response_types_supported"`
		ResponseModes        []string `json:"response_modes_supported"`
		GrantTypes           []string `json:"grant_types_supported"`
		ChallengeMethods     []string `json:"code_challenge_methods_supported"`
		TokenMethods         []string `json:"token_endpoint_auth_methods_supported"`
		TokenAlgorithms      []string `json:"token_endpoint_auth_signing_alg_values_supported"`
		RevocationMethods    []string `json:"revocation_endpoint_auth_methods_supported"`
		RevocationAlgorithms []string `json:"revocation_endpoint_auth_signing_alg_values_supported"`
		SendsIssuer          bool     `json:"authorization_response_iss_parameter_supported"`
		TakesDocuments       bool     `json:"client_id_metadata_document_supported"`
	}{
		Issuer: s.issuer, Authorization: s.url("authorize"), Token: s.url("token"), Revocation: s.url("revoke"), Registration: registration,
		ResponseTypes: []string{"code"}, ResponseModes: []string{"query"}, GrantTypes: grantTypes, ChallengeMethods: []string{"S256"},
		TokenMethods: methods, TokenAlgorithms: algorithms, RevocationMethods: methods, RevocationAlgorithms: algorithms,
		SendsIssuer: true, TakesDocuments: s.config.Settings.AcceptsDocuments(),
	})
}

// resourceMetadata is RFC 9728's. A client compares the resource in it with the
// address that it was given, so we name the one that it asks about.
func (s *Server) resourceMetadata(w http.ResponseWriter, r *http.Request) {
	host := (&url.URL{Host: s.config.Host(r)}).Hostname()
	path := strings.TrimPrefix(r.URL.Path, resourceMetadataPath)
	resource := s.resourceAt(host, path)
	if resource == nil {
		resource = s.resourceAt(s.config.Public.Hostname(), path) // a front proxy may not say which host was asked
	}
	if resource == nil && path == "" && len(s.config.Resources) == 1 {
		resource = s.config.Resources[0]
		path = resource.url.Path
	}
	var address string
	switch {
	case resource != nil:
		address = resource.origin + (&url.URL{Path: path}).EscapedPath()
	case path == "": // some clients look only here. Their user will choose the server
		address = s.issuer
		for _, r := range s.config.Resources {
			if strings.EqualFold(r.url.Hostname(), host) {
				address = r.origin
			}
		}
	default:
		pages.Message{Text: "There is no MCP server at this path."}.Refuse(w, r, http.StatusNotFound)
		return
	}
	pages.JSON(w, http.StatusOK, struct {
		Resource string   `json:"resource"`
		Servers  []string `json:"authorization_servers"`
		Methods  []string `json:"bearer_methods_supported"`
	}{address, []string{s.issuer}, []string{"header"}})
}
