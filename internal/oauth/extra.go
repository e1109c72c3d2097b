package oauth

import (
	"cmp"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/coatcheck/coatcheck/internal/oauth/oauthjson"
)

// This file fills Token.Extra. Its fields are stored with each grant and shown
// to the app, so they are few and short, and hold no secret.

const (
	maxExtraFields = 8
	maxExtraName   = 64
	maxExtraValue  = 1024
)

// addressFields say where a token is to be sent. They are always kept, and
// never taken from a callback, which a browser can change.
func addressFields() []string { return []string{"instance_url", "api_domain"} }

func checkExtraNames(names []string) error {
	if len(names) > maxExtraFields {
		return fmt.Errorf("extra names %d fields: keep at most %d", len(names), maxExtraFields)
	}
	for _, name := range names {
		if !validName(name) || len(name) > maxExtraName {
			return fmt.Errorf(`the extra field %.64q is no name: use up to %d letters, digits, '-', '_' and '.', as in "extra: [realmId]"`, name, maxExtraName)
		}
		lower := strings.ToLower(name)
		if lower == "code" || lower == "state" || strings.HasSuffix(lower, "token") || strings.HasSuffix(lower, "secret") {
			return fmt.Errorf("the extra field %q is a secret: remove it", name)
		}
	}
	return nil
}

// callbackFields returns the names of the extra fields that a callback may bring.
func (p *Provider) callbackFields() []string {
	return slices.DeleteFunc(slices.Clone(p.config.Extra), func(name string) bool { return slices.Contains(addressFields(), name) })
}

// CopyCallbackFields copies those of a posted callback's fields that may become extra fields.
func (p *Provider) CopyCallbackFields(to, from url.Values) {
	for _, name := range p.callbackFields() {
		if value := from.Get(name); isExtraValue(value) {
			to.Set(name, value)
		}
	}
}

// extraFromReply keeps the fields of the reply that brought t, in answer to form.
func (p *Provider) extraFromReply(t *Token, r reply, form url.Values) {
	fields := r.fields()
	user := oauthjson.Parse(fields["authed_user"]) // Slack
	for _, name := range slices.Concat(addressFields(), p.config.Extra) {
		t.keepExtra(name, cmp.Or(fields.Text(name), user.Text(name)), form.Get("code"), form.Get("refresh_token"), fields.Text("access_token"))
	}
}

// extraFromCallback keeps the fields that the reply, which counts for more, did not have.
func (p *Provider) extraFromCallback(t *Token, callback url.Values) {
	for _, name := range p.callbackFields() {
		if t.Extra[name] == "" {
			t.keepExtra(name, callback.Get(name), callback.Get("code"))
		}
	}
}

// keepExtra leaves out a value that is no short text, or that holds one of t's tokens or another secret.
func (t *Token) keepExtra(name, value string, secrets ...string) {
	holds := func(secret string) bool {
		const tooLongForChance = 16
		if len(secret) < tooLongForChance {
			return value == secret
		}
		return strings.Contains(value, secret)
	}
	secrets = append(secrets, t.Access.Reveal(), t.Refresh.Reveal(), t.ID.Reveal())
	if !isExtraValue(value) || slices.ContainsFunc(secrets, holds) {
		return
	}
	if t.Extra == nil {
		t.Extra = map[string]string{}
	}
	t.Extra[name] = value
}

// isExtraValue reports whether value is short text, as an extra field must be.
func isExtraValue(value string) bool {
	return value != "" && len(value) <= maxExtraValue && utf8.ValidString(value) && !strings.ContainsFunc(value, unicode.IsControl)
}
