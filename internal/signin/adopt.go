package signin

import (
	"time"

	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/secret"
)

// Adopt returns the Login of a [middleware.Adopted] session: who the user is, and any tokens that the old system had for them.
func Adopt(account Account, token oauth.Token) secret.String {
	g := grant.Grant{Provider: account.Provider, User: account.User(), Token: token, Account: account.Identity}
	g.ClaimsAskedAt = time.Now() // the old system's claims count for one interval
	if g.Refresh != "" && g.Expires.IsZero() {
		g.Expires = time.Now() // its age is unknown, so the first request refreshes it
	}
	return secret.String(g.Encode())
}
