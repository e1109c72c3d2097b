package oauth

import (
	"slices"
	"sync"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
)

// This file learns whether a provider wants the scope offline_access before it gives a
// refresh token. We do not just ask: some refuse the scope, and at some it means more.

// An Offline says how an authorization request asks for offline access. Its values are stored.
type Offline byte

// A request goes round again only from OfflineUnasked to OfflineTrial, from OfflineScope to
// OfflineConsent, or from one that asks to OfflineRefused. So there is no loop.
const (
	OfflineUnasked Offline = iota
	OfflineScope           // the scope alone
	OfflineTrial           // the scope and prompt=consent, as OpenID Connect Core 1.0, section 11, has it
	OfflineConsent         // the same, after the scope alone brought nothing
	OfflineRefused         // not at all, after a refusal
)

func (o Offline) hasScope() bool   { return o == OfflineScope || o.hasConsent() }
func (o Offline) hasConsent() bool { return o == OfflineTrial || o == OfflineConsent }

// offlinePause is how long we make no trial unless the last has worked. It is not for
// ever, since any user can decline, or put an error in their own callback.
const offlinePause = time.Hour

type offlineMemory struct {
	mu          sync.Mutex
	works       Offline // what has brought a refresh token
	pausedUntil time.Time
}

// Offline returns how a new authorization request should ask for offline access.
func (p *Provider) Offline() Offline {
	p.offline.mu.Lock()
	defer p.offline.mu.Unlock()
	return p.offline.works
}

// AddsOffline reports whether we ask for offline_access by ourselves, if a refresh token needs it.
func (p *Provider) AddsOffline() bool {
	s := p.discovered.Load()
	_, hasScopeParam := p.config.AuthParams["scope"]
	// Without OpenID Connect the default is no scope at all, and to name one would replace the server's own choice.
	hasDefaults := len(splitScopes(p.config.Scopes)) == 0 && !hasScopeParam && p.IsOIDC()
	return hasDefaults && s != nil && s.offersOffline
}

// OfflineAfter learns from the tokens that a brought, and says whether to go round once more, and how.
func (p *Provider) OfflineAfter(a Authorization, t Token) (next Offline, again bool) {
	if !p.AddsOffline() {
		return a.Offline, false
	}
	m := &p.offline
	m.mu.Lock()
	defer m.mu.Unlock()
	if t.Refresh != "" {
		switch a.Offline {
		case OfflineTrial: // most providers need no prompt, so try without it next
			m.works, m.pausedUntil = max(m.works, OfflineScope), time.Time{}
		case OfflineConsent:
			m.works = OfflineConsent
		}
		return a.Offline, false
	}
	mayTry := !t.Expires.IsZero() && !time.Now().Before(m.pausedUntil)
	switch {
	case a.Offline.hasConsent():
		m.pausedUntil = time.Now().Add(offlinePause)
	case mayTry && a.Offline == OfflineScope:
		return OfflineConsent, true
	case mayTry && a.Offline == OfflineUnasked && !slices.Contains(p.scopes(a), oidc.ScopeOfflineAccess):
		m.pausedUntil = time.Now().Add(offlinePause) // until it works: its user may never come back
		return OfflineTrial, true
	}
	return a.Offline, false
}

// Explains reports whether a request that has failed, with the given error in its callback or none, may have
// failed for what we added. It should then be made again with [OfflineRefused].
func (o Offline) Explains(callbackError string) bool {
	scopeRefused := o.hasScope() && callbackError == "invalid_scope"
	return scopeRefused || o == OfflineTrial // which follows a round that worked
}
