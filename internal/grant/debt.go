package grant

import (
	"context"
	"fmt"
	"time"

	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/record/binfields"
	"github.com/coatcheck/coatcheck/store"
)

// An Ending is a grant that we give up, and where it was kept.
type Ending struct {
	// Source has no name if the grant is in no record.
	Source store.Key
	Grant  *Grant
	// OfProgram is whether a program held it, such as an MCP client.
	OfProgram bool
}

// A debt is an ending whose provider has not revoked its tokens yet. This file owns
// its format: a version, the source, OfProgram, the two times, and a grant with few claims.
type debt struct {
	Ending
	key store.Key
	// since is when it was noted, and nextTry when any replica may take it up.
	since, nextTry time.Time
}

const (
	debtFormat = 1
	debtLife   = 24 * time.Hour
	// debtGroups is few enough to list all the time, and spreads a mass logout over a store's partitions.
	debtGroups = 8
)

func debtGroup(i int) string { return fmt.Sprint("unrevoked-", i) }

// debtFor keeps only what a revocation needs. Its key is the same each time that it is asked.
func (r *Revoker) debtFor(e Ending) *debt {
	g, a, now := e.Grant, &e.Grant.Account, r.table.Clock.Now()
	least := Grant{
		Provider: g.Provider, User: g.User, Token: oauth.Token{Access: g.Access, Refresh: g.Refresh},
		Account: oauth.Identity{Issuer: a.Issuer, Subject: a.Subject, SessionID: a.SessionID},
	}
	e.Grant, _ = Decode(least.Encode()) // a copy, since a decoded token keeps its whole record in memory
	id := r.table.Hash("unrevoked", e.Source.Group+e.Source.Name+" "+g.Access.Reveal()+" "+g.Refresh.Reveal())
	key := store.Key{Group: debtGroup(int(id[0]) % debtGroups), Name: r.prefix + id}
	return &debt{Ending: e, key: key, since: now, nextTry: now.Add(leastRetryGap)}
}

func (d *debt) write(r *record.Record) {
	var w binfields.Writer
	w.Int(debtFormat)
	w.Text(d.Source.Group)
	w.Text(d.Source.Name)
	w.Bool(d.OfProgram)
	w.Time(d.since)
	w.Time(d.nextTry)
	w.Bytes(d.Grant.Encode())
	r.Body, r.Expires = w, d.since.Add(debtLife)
}

// readDebt returns nil for a record that is absent, or a later release's.
func readDebt(r *record.Record) *debt {
	in, d := binfields.NewReader(r.Body), &debt{key: r.Key}
	if !r.Exists() || in.Int() != debtFormat {
		return nil
	}
	d.Source = store.Key{Group: in.Text(), Name: in.Text()}
	d.OfProgram, d.since, d.nextTry = in.Bool(), in.Time(), in.Time()
	d.Grant, _ = Decode(in.Bytes())
	if d.Grant == nil || !in.Done() {
		return nil
	}
	return d
}

// forget removes d, unless another ending has noted it again. If that fails, d is only tried once more.
func (r *Revoker) forget(ctx context.Context, d *debt) {
	_, _ = r.table.Update(ctx, d.key, func(stored *record.Record) error {
		if latest := readDebt(stored); latest == nil || latest.since.After(d.since.Add(leastRetryGap)) {
			return record.ErrUnchanged
		}
		stored.Body = nil
		return nil
	})
}
