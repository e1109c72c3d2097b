package api

import (
	"cmp"
	"encoding/json"
	"maps"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/secret"
)

// account is whose a connection is, in requests and replies.
type account struct {
	AccountID   string `json:"account_id,omitempty"`
	Username    string `json:"username,omitempty"`
	DisplayName string `json:"display_name,omitempty"`
	Email       string `json:"email,omitempty"`
}

func accountOf(id oauth.Identity) account {
	return account{id.Subject, id.Username, id.Name, id.Email}
}

// grantBody is the body of a PUT or a PATCH. It also takes the fields of a
// standard token reply. What is absent or null is left alone.
type grantBody struct {
	AccessToken      secret.String      `json:"access_token"`
	RefreshToken     secret.String      `json:"refresh_token"`
	IDToken          secret.String      `json:"id_token"`
	TokenType        string             `json:"token_type"`
	ExpiresAt        *float64           `json:"expires_at"`
	ExpiresIn        *float64           `json:"expires_in"`
	RefreshExpiresAt *float64           `json:"refresh_expires_at"`
	Scope            string             `json:"scope"`
	Scopes           []string           `json:"scopes"`
	Extra            map[string]*string `json:"extra"`
	AccountID        *string            `json:"account_id"`
	Username         *string            `json:"username"`
	DisplayName      *string            `json:"display_name"`
	Email            *string            `json:"email"`
	// Reply is the provider's token reply, with whatever fields it has. Those above count for more.
	Reply object `json:"reply"`

	replied oauth.Token
}

const (
	// latestSeconds is in the year 5138, and as milliseconds it is in 1973.
	latestSeconds = 1e11
	maxExpiresIn  = 1e9
	maxTokenSize  = 64 << 10
)

// prepare reads the reply as p's own would be read, and checks the whole. P is nil for an unknown provider.
func (b *grantBody) prepare(p *oauth.Provider) error {
	if b.Reply == nil {
		return b.check()
	}
	if p == nil {
		return connection.ErrUnknownProvider
	}
	text, _ := json.Marshal(b.Reply) // it has just been parsed
	var ok bool
	b.replied, ok = p.ReadReply(text, time.Now())
	if !ok {
		return invalid("reply", "must have an access_token")
	}
	t := b.replied
	b.AccessToken, b.RefreshToken, b.IDToken = cmp.Or(b.AccessToken, t.Access), cmp.Or(b.RefreshToken, t.Refresh), cmp.Or(b.IDToken, t.ID)
	if b.ExpiresAt == nil && b.ExpiresIn == nil {
		// Libraries add this to a reply that they keep, whose expires_in is then out of date.
		var at float64
		if json.Unmarshal(b.Reply["expires_at"], &at) == nil && at != 0 {
			b.ExpiresAt = &at
		}
	}
	return b.check()
}

func (b *grantBody) check() error {
	switch {
	case b.ExpiresIn != nil && *b.ExpiresIn < 0, b.ExpiresIn != nil && *b.ExpiresIn > maxExpiresIn:
		return invalid("expires_in", "must be a number of seconds from now")
	case b.TokenType != "" && !strings.EqualFold(b.TokenType, "bearer"):
		return invalid("token_type", "must be Bearer")
	}
	return cmp.Or(
		checkToken("access_token", b.AccessToken), checkToken("refresh_token", b.RefreshToken), checkToken("id_token", b.IDToken),
		checkTime("expires_at", b.ExpiresAt), checkTime("refresh_expires_at", b.RefreshExpiresAt),
	)
}

func checkToken(field string, token secret.String) error {
	if len(token) > maxTokenSize || strings.ContainsFunc(token.Reveal(), func(r rune) bool { return r < ' ' || r > '~' }) {
		return invalid(field, "must be printable ASCII, of at most 64 KiB")
	}
	return nil
}

func checkTime(field string, seconds *float64) error {
	switch {
	case seconds != nil && *seconds >= latestSeconds:
		return invalid(field, "looks like milliseconds: give Unix seconds")
	case seconds != nil && *seconds < 0:
		return invalid(field, "must not be negative")
	}
	return nil
}

// whole returns b as a grant that replaces any other.
func (b *grantBody) whole() (g connection.Grant, err error) {
	if b.AccessToken == "" && b.RefreshToken == "" {
		return g, invalid("access_token", "or refresh_token is required")
	}
	b.apply(&g)
	return g, nil
}

// apply writes what b has into g.
func (b *grantBody) apply(g *connection.Grant) {
	t := &g.Token
	t.Expires, t.RefreshExpires = cmp.Or(b.replied.Expires, t.Expires), cmp.Or(b.replied.RefreshExpires, t.RefreshExpires)
	if b.replied.Scopes != nil {
		t.Scopes = b.replied.Scopes
	}
	t.Access = cmp.Or(b.AccessToken, t.Access)
	t.Refresh = cmp.Or(b.RefreshToken, t.Refresh)
	t.ID = cmp.Or(b.IDToken, t.ID)
	switch {
	case b.ExpiresAt != nil:
		t.Expires = time.Unix(max(int64(*b.ExpiresAt), 1), 0)
	case b.ExpiresIn != nil:
		t.Expires = time.Now().Add(time.Duration(*b.ExpiresIn * float64(time.Second)))
	}
	if b.RefreshExpiresAt != nil && *b.RefreshExpiresAt > 0 {
		t.RefreshExpires = time.Unix(int64(*b.RefreshExpiresAt), 0)
	}
	if b.Scopes != nil || b.Scope != "" {
		t.Scopes = append(strings.Fields(b.Scope), b.Scopes...)
	}
	extra := map[string]string{}
	maps.Copy(extra, t.Extra)
	maps.Copy(extra, b.replied.Extra)
	for name, value := range b.Extra {
		delete(extra, name)
		if value != nil {
			extra[name] = *value
		}
	}
	t.Extra = extra
	a := &g.Account
	for field, value := range map[*string]*string{&a.Subject: b.AccountID, &a.Username: b.Username, &a.Name: b.DisplayName, &a.Email: b.Email} {
		if value != nil {
			*field = *value
		}
	}
}

func unixOrNull(t time.Time) *int64 {
	if t.IsZero() {
		return nil
	}
	return new(t.Unix())
}
