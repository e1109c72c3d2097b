package oauth2proxy

import (
	"regexp"
	"strings"

	"go.yaml.in/yaml/v3"
)

// settings are the part of our file that a conversion writes, in the order in which it is printed.
type settings struct {
	Compat         string   `yaml:"compat"`
	Listen         string   `yaml:"listen,omitempty"`
	PublicURL      string   `yaml:"public_url,omitempty"`
	Prefix         string   `yaml:"prefix,omitempty"`
	TLSCert        string   `yaml:"tls_cert,omitempty"`
	TLSKey         string   `yaml:"tls_key,omitempty"`
	TrustedProxies []string `yaml:"trusted_proxy,omitempty,flow"`
	AdminListen    string   `yaml:"admin_listen,omitempty"`
	AdminTLSCert   string   `yaml:"admin_tls_cert,omitempty"`
	AdminTLSKey    string   `yaml:"admin_tls_key,omitempty"`

	Providers  map[string]*provider `yaml:"providers"`
	ProviderCA string               `yaml:"provider_ca,omitempty"`
	Allow      []string             `yaml:"allow,omitempty"`
	Require    []string             `yaml:"require,omitempty"`

	Upstream        string            `yaml:"upstream,omitempty"`
	Routes          []route           `yaml:"routes,omitempty"`
	MethodOverride  *bool             `yaml:"method_override,omitempty"`
	PassPreflight   bool              `yaml:"pass_preflight,omitempty"`
	PassHostHeader  *bool             `yaml:"pass_host_header,omitempty"`
	PassAccessToken bool              `yaml:"pass_access_token,omitempty"`
	PassIDToken     bool              `yaml:"pass_id_token,omitempty"`
	Headers         map[string]string `yaml:"headers,omitempty"`

	CookieName      string    `yaml:"cookie_name,omitempty"`
	CookieDomain    string    `yaml:"cookie_domain,omitempty"`
	CookiePath      string    `yaml:"cookie_path,omitempty"`
	CookieSameSite  string    `yaml:"cookie_same_site,omitempty"`
	CookieTransient bool      `yaml:"cookie_transient,omitempty"`
	IdleTimeout     string    `yaml:"idle_timeout"`
	MaxLifetime     string    `yaml:"max_lifetime"`
	ClaimsInterval  string    `yaml:"claims_interval,omitempty"`
	Store           reference `yaml:"store,omitempty"`

	AccessLog bool `yaml:"access_log,omitempty"`
}

type provider struct {
	Preset              string            `yaml:"preset,omitempty"`
	URL                 string            `yaml:"url,omitempty"`
	Issuer              string            `yaml:"issuer,omitempty"`
	AuthURL             string            `yaml:"auth_url,omitempty"`
	TokenURL            string            `yaml:"token_url,omitempty"`
	ProfileURL          string            `yaml:"profile_url,omitempty"`
	KeysURL             string            `yaml:"keys_url,omitempty"`
	SignIn              bool              `yaml:"sign_in,omitempty"`
	ClientID            string            `yaml:"client_id,omitempty"`
	ClientSecret        reference         `yaml:"client_secret,omitempty"`
	ClientSecretFile    string            `yaml:"client_secret_file,omitempty"`
	ClientAssertionFile reference         `yaml:"client_assertion_file,omitempty"`
	Scopes              []string          `yaml:"scopes,omitempty,flow"`
	AuthParams          map[string]string `yaml:"auth_params,omitempty"`
	EmailClaim          string            `yaml:"email_claim,omitempty"`
	GroupsClaim         string            `yaml:"groups_claim,omitempty"`
	KeycloakRoles       bool              `yaml:"keycloak_roles,omitempty"`
	AssumeVerified      bool              `yaml:"assume_verified,omitempty"`
	TrustEmail          bool              `yaml:"trust_email,omitempty"`
	TrustedTenants      []string          `yaml:"trusted_tenants,omitempty,flow"`
	BearerAudiences     []string          `yaml:"bearer_audiences,omitempty,flow"`
}

type route struct {
	Path     string   `yaml:"path,omitempty"`
	Pattern  string   `yaml:"pattern,omitempty"`
	Methods  []string `yaml:"methods,omitempty,flow"`
	Public   bool     `yaml:"public,omitempty"`
	Upstream string   `yaml:"upstream,omitempty"`
}

// A reference is a value that we made, in which ${NAME} is a variable. In every other value it is text.
type reference string

const referenceTag = "!reference"

// MarshalYAML marks r for [escapeVariables].
func (r reference) MarshalYAML() (any, error) {
	return &yaml.Node{Kind: yaml.ScalarNode, Tag: referenceTag, Value: string(r)}, nil
}

var variable = regexp.MustCompile(`\$\{[A-Za-z_]\w*\}`)

func escapeVariables(n *yaml.Node) {
	if n.Tag == referenceTag {
		n.Tag, n.Style = "", 0
	} else {
		n.Value = variable.ReplaceAllString(n.Value, "$$$0")
	}
	for _, child := range n.Content {
		escapeVariables(child)
	}
}

var allowSection = regexp.MustCompile(`(?m)^allow:\n(?:  .*\n)+`)

// encode returns the file. A blocked one has no allow rules, without which the server does not start.
func (s *settings) encode(blocked bool) (string, error) {
	var root yaml.Node
	if err := root.Encode(s); err != nil {
		return "", err
	}
	escapeVariables(&root)
	var out strings.Builder
	encoder := yaml.NewEncoder(&out)
	encoder.SetIndent(2)
	if err := encoder.Encode(&root); err != nil {
		return "", err
	}
	if !blocked {
		return out.String(), nil
	}
	return allowSection.ReplaceAllStringFunc(out.String(), func(section string) string {
		return "# Settle the conversion's errors before you restore these rules.\n# " + strings.ReplaceAll(section, "\n ", "\n#  ")
	}), nil
}
