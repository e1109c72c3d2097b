package session

import (
	"context"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/store"
)

// An attachment is data that a session names by an id, and that is too large to read with it.
// It is a record in the group of the session's user, so that erasing them finds it.

func (e *Engine) attachmentPrefix() string { return e.config.Name + ":attachment:" }

func (e *Engine) attachmentKey(session store.Key, id string) store.Key {
	return store.Key{Group: session.Group, Name: e.attachmentPrefix() + e.table.Hash("attachment", id)}
}

// IsAttachment reports whether key is an attachment's.
func (e *Engine) IsAttachment(key store.Key) bool {
	return strings.HasPrefix(key.Name, e.attachmentPrefix())
}

// Attach stores data under a new id, until it expires.
func (e *Engine) Attach(ctx context.Context, session store.Key, data []byte, expires time.Time) (id string, err error) {
	id = record.RandomID()
	_, err = e.table.UpdateFrom(ctx, record.Record{Key: e.attachmentKey(session, id)}, func(r *record.Record) error {
		r.Body, r.Expires = data, expires
		return nil
	})
	return id, err
}

// Attachment returns nil if there is none.
func (e *Engine) Attachment(ctx context.Context, session store.Key, id string) ([]byte, error) {
	r, err := e.table.Get(ctx, e.attachmentKey(session, id))
	return r.Body, err
}

// Detach deletes an attachment.
func (e *Engine) Detach(ctx context.Context, session store.Key, id string) error {
	return e.table.Remove(ctx, e.attachmentKey(session, id))
}
