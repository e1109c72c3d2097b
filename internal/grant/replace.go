package grant

import "github.com/coatcheck/coatcheck/internal/oauth"

// CanRevokeApart reports whether old, which next replaces, can be revoked and
// leave next working, as far as the tokens and the preset tell.
func CanRevokeApart(p *oauth.Provider, old, next *Grant) bool {
	sameRefresh := old.Refresh != "" && old.Refresh == next.Refresh
	sameToken := old.Access == next.Access || sameRefresh
	if sameToken || !old.sameAccount(next.Account) {
		return !sameToken
	}
	sameSession := old.Account.SessionID != "" && old.Account.SessionID == next.Account.SessionID
	return !sameSession && !p.RevokeEndsAll()
}
