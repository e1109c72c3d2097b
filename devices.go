package coatcheck

import (
	"context"
	"time"
)

// Info describes a session. Nothing in it signs anyone in.
type Info struct {
	ID       string
	Created  time.Time
	LastSeen time.Time
	// Expires is when the session ends if it stays idle.
	Expires time.Time
	// Address and UserAgent are as of LastSeen. Clients choose the user agent.
	Address   string
	UserAgent string
	// Client names the MCP client that holds the session, as it calls itself. It is "" for a browser's.
	Client string
}

// Current describes the request's session, if it has one.
func (m *Manager) Current(ctx context.Context) (info Info, ok bool) {
	current, ok := m.inner().Current(ctx)
	return Info(current), ok
}

// List returns a user's sessions, the most recently seen first. It reads only
// that user's records. Cookie sessions cannot be listed.
func (m *Manager) List(ctx context.Context, user string) ([]Info, error) {
	listed, err := m.inner().List(ctx, user)
	var infos []Info
	for _, info := range listed {
		infos = append(infos, Info(info))
	}
	return infos, err
}

// Revoke ends the user's session with the given id. It returns [ErrNoSession]
// if the user is known to have no such session.
//
// With InCookie or a backup that cannot be known, so any id leaves a small
// record for 400 days. Do not let users submit ids without limit.
func (m *Manager) Revoke(ctx context.Context, user, id string) error {
	return m.inner().Revoke(ctx, user, id)
}

// RevokeAll ends all of a user's sessions, on every device. It reads only that
// user's records. If it fails, some may have ended: call it again.
func (m *Manager) RevokeAll(ctx context.Context, user string) error {
	return m.inner().RevokeAll(ctx, user)
}

// RevokeEveryone ends every session of every user and guest, with the cookie
// sessions, backups and adoptable cookies that stand for them. It reads the whole
// store, and takes at least a second. If it fails, some may be left: call it again.
func (m *Manager) RevokeEveryone(ctx context.Context) error { return m.inner().RevokeEveryone(ctx) }

// RevokeOthers ends all of the signed-in user's sessions but this one. After a
// password change, call it and [Manager.Renew].
func (m *Manager) RevokeOthers(ctx context.Context) error { return m.inner().RevokeOthers(ctx) }
