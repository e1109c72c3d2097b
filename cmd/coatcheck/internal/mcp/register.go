package mcp

import (
	"crypto/rand"
	"encoding/json"
	"net/http"
	"strings"

	"github.com/coatcheck/coatcheck/internal/web/pages"
)

const (
	maxRedirects    = 20
	invalidMetadata = "invalid_client_metadata"
)

// A clientMetadata is the part that we read of what a client says about itself (RFC 7591).
type clientMetadata struct {
	Name       string   `json:"client_name,omitempty"`
	Redirects  []string `json:"redirect_uris"`
	AuthMethod string   `json:"token_endpoint_auth_method"`
	Scope      scope    `json:"scope,omitempty"`
}

// A scope is only repeated to its client, so we take a list for one too.
type scope string

func (s *scope) UnmarshalJSON(text []byte) error {
	var list []string
	if json.Unmarshal(text, &list) != nil {
		return json.Unmarshal(text, (*string)(s))
	}
	*s = scope(strings.Join(list, " "))
	return nil
}

type registered struct {
	clientMetadata
	ID       string `json:"client_id"`
	IssuedAt int64  `json:"client_id_issued_at"`
	Secret   string `json:"client_secret,omitempty"`
	// SecretExpiresAt goes with a secret, and is zero for never.
	SecretExpiresAt *int64   `json:"client_secret_expires_at,omitempty"`
	GrantTypes      []string `json:"grant_types"`
	ResponseTypes   []string `json:"response_types"`
}

// register is dynamic client registration. It stores nothing: see [registration].
func (s *Server) register(w http.ResponseWriter, r *http.Request) {
	var asked clientMetadata
	if json.NewDecoder(http.MaxBytesReader(w, r.Body, pages.MaxFormSize)).Decode(&asked) != nil {
		s.answerProgram(w, r, refuse(invalidMetadata, "the body must be a JSON object of at most 64 KiB, with a list of redirect_uris"))
		return
	}
	answer, err := s.newClient(asked)
	if err != nil {
		s.answerProgram(w, r, err)
		return
	}
	pages.JSON(w, http.StatusCreated, answer)
}

func (s *Server) newClient(asked clientMetadata) (*registered, error) {
	if !s.config.Settings.AcceptsRegistered() {
		return nil, refuse(invalidMetadata, "this site accepts only the clients in its mcp settings")
	}
	if len(asked.Redirects) == 0 || len(asked.Redirects) > maxRedirects {
		return nil, refuse(invalidRedirect, "redirect_uris must list 1 to 20 addresses")
	}
	made := &registration{nonce: rand.Text()[:16], name: cleanName(asked.Name, unnamed)}
	// A client may list addresses that the settings forbid, as long as it has one that it can use.
	usable := false
	for _, address := range asked.Redirects {
		u, err := parseRedirect(address)
		if err != nil {
			return nil, err
		}
		usable = usable || s.config.Settings.AcceptsRedirectTo(destination(u))
		made.redirects = append(made.redirects, hashRedirect(address, u))
	}
	if !usable {
		return nil, errOtherDestination
	}

	answer := &registered{clientMetadata: asked, IssuedAt: s.engine.Clock().Now().Unix(), GrantTypes: grantTypes, ResponseTypes: []string{"code"}}
	if asked.AuthMethod == byHeader || asked.AuthMethod == byForm {
		answer.Secret, answer.SecretExpiresAt = rand.Text()+rand.Text(), new(int64(0))
		made.secretHash = hashSecret(answer.Secret)
	} else {
		answer.AuthMethod = byNothing
	}
	answer.ID, answer.Name = made.id(), made.name
	return answer, nil
}
