package simulation

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/secret"
)

// The token of every logout, revocation and disconnection must be revoked at the provider in the end.

// A connected user has tried to disconnect.
type connected struct {
	user  string
	token oauth.Token
}

// disconnector connects users, and tries once to disconnect each.
func (w *world) disconnector() {
	for n := 0; w.running(); n++ {
		c := connected{fmt.Sprint("connected-", n), oauth.Token(w.idp.Issue("connected"))}
		r := w.anyReplica()
		stored := !r.wrongKey && r.vault.Put(context.Background(), c.user, "idp", connection.Grant{Token: c.token}) == nil
		r.requests.Done()
		time.Sleep(latestWrite + w.upTo(time.Minute)) // a connection has no tombstone, to stop a create that comes late
		if r = w.anyReplica(); stored && !r.wrongKey {
			_ = r.vault.Delete(context.Background(), c.user, "idp") // one that fails must leave all or nothing
			w.with(func() { w.disconnections = append(w.disconnections, c) })
		}
		r.requests.Done()
	}
}

// checkRevoked runs in the calm at the end.
func (w *world) checkRevoked() {
	for _, r := range w.replicas {
		r.gate.Grants.Revoker.Wake()
		r.vault.Revoker().Wake()
	}
	time.Sleep(grant.SweepGap + time.Minute)
	idp := must(oauth.New(oauth.Config(w.idp.Config("idp")), oauth.Extras{}))
	works := func(refreshToken secret.String) bool {
		_, err := idp.Refresh(context.Background(), refreshToken)
		return err == nil
	}
	for _, s := range w.sessions {
		if s.ended && !s.lapsed && s.refreshToken != "" {
			unrevoked := works(secret.String(s.refreshToken))
			w.with(func() {
				w.counts["check: an ended session's token is revoked"]++
				if unrevoked {
					w.broken(1, s, "has ended, and its token still works at the provider")
				}
			})
		}
	}
	for _, c := range w.disconnections {
		list, err := w.replicas[0].vault.List(context.Background(), c.user)
		if errors.Is(err, connection.ErrUnavailable) || w.replicas[0].wrongKey {
			continue
		}
		isKept, unrevoked := len(list) > 0, works(c.token.Refresh)
		w.with(func() {
			w.counts[fmt.Sprint("check: a connection is kept, or revoked: kept ", isKept)]++
			if isKept != unrevoked {
				w.broken(1, nil, fmt.Sprintf("the connection of %s is kept: %t, and works at the provider: %t", c.user, isKept, unrevoked))
			}
		})
	}
}
