package operate

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/store"
)

// No address is stored in clear, and none has an index. So these lists open every record.

// A User has a live session or a connection.
type User struct {
	ID string `json:"id"`
	// Emails are those that their sessions were signed in with, verified or not.
	Emails      []string `json:"emails"`
	Sessions    int      `json:"sessions"`
	Connections int      `json:"connections"`
	// strays are their sessions that were stored under another id salt, and that their id does not lead to.
	strays []store.Key
}

// has reports whether the user has an address. An app's own ids are often addresses.
func (u *User) has(email string) bool {
	same := func(own string) bool { return strings.EqualFold(own, strings.TrimSpace(email)) }
	return same(u.ID) || slices.ContainsFunc(u.Emails, same)
}

// Users returns those with the given address, or all if it is "", in the order
// of their ids. Unreadable counts the records that could not be opened.
func (o *Operator) Users(ctx context.Context, email string) (users []*User, unreadable int, err error) {
	byID, seen := map[string]*User{}, map[store.Key]bool{}
	find := func(id string) *User {
		if byID[id] == nil {
			id = strings.Clone(id) // or it would keep its record in memory
			byID[id] = &User{ID: id, Emails: []string{}}
		}
		return byID[id]
	}
	for s, err := range o.engine().Scan(ctx) {
		switch {
		case record.Unreadable(err):
			unreadable++
		case err != nil:
			return nil, 0, err
		case s.User != "" && !seen[s.Key]:
			seen[s.Key] = true
			u := find(s.User)
			u.Sessions++
			if s.Key.Group != o.engine().Table().UserGroup(s.User) {
				u.strays = append(u.strays, s.Key)
			}
			if g, _ := grant.Decode(s.Grant); g != nil && g.Account.Email != "" && !slices.Contains(u.Emails, g.Account.Email) {
				u.Emails = append(u.Emails, strings.Clone(g.Account.Email))
			}
		}
	}
	err = o.eachConnection(ctx, func(c Connection) {
		if c.State == connection.Unreadable {
			unreadable++
		} else {
			find(c.User).Connections++
		}
	})
	maps.DeleteFunc(byID, func(_ string, u *User) bool { return email != "" && !u.has(email) })
	return slices.SortedFunc(maps.Values(byID), func(a, b *User) int { return cmp.Compare(a.ID, b.ID) }), unreadable, err
}

// A Connection is one user's, without its tokens.
type Connection struct {
	// User is "" for one that is unreadable.
	User     string `json:"user"`
	Provider string `json:"provider"`
	// Account is its label, if it has one.
	Account   string           `json:"account,omitempty"`
	State     connection.State `json:"state"`
	KeptUntil int64            `json:"kept_until"`
	// Cursor is its place among all connections.
	Cursor string `json:"-"`
}

// States are those that a connection can be in.
func States() []connection.State {
	return []connection.State{connection.Connected, connection.Failing, connection.NeedsConsent, connection.Unreadable}
}

// Connections returns the first limit of the picked connections that come after a cursor, and whether there are more.
func (o *Operator) Connections(ctx context.Context, after string, limit int, pick func(Connection) bool) (page []Connection, more bool, err error) {
	page = []Connection{}
	trim := func() {
		slices.SortFunc(page, func(a, b Connection) int { return cmp.Compare(a.Cursor, b.Cursor) })
		more = more || len(page) > limit
		page = page[:min(len(page), limit)]
	}
	err = o.eachConnection(ctx, func(c Connection) {
		if c.Cursor > after && pick(c) {
			page = append(page, c)
		}
		if len(page)/2 > limit {
			trim()
		}
	})
	trim()
	return page, more, err
}

func (o *Operator) eachConnection(ctx context.Context, visit func(Connection)) error {
	table, prefix, seen := o.engine().Table(), o.connectionPrefix(), map[string]bool{}
	for r, err := range table.Scan(ctx, prefix) {
		var g *grant.Grant
		if err == nil {
			g, err = grant.Decode(r.Body)
		}
		name := strings.TrimPrefix(r.Key.Name, prefix)
		c := Connection{Provider: connection.ProviderIn(name), State: connection.Unreadable, Cursor: r.Key.Group + "." + name}
		if err == nil {
			c.User, c.State, c.KeptUntil = strings.Clone(g.User), connection.State(g.State(table.Clock.Now())), r.Expires.Unix()
			c.Account = strings.Clone(g.Label)
		} else if !record.Unreadable(err) {
			return err
		}
		if !seen[c.Cursor] {
			seen[c.Cursor] = true
			visit(c)
		}
	}
	return nil
}
