package record

import (
	"context"

	"github.com/coatcheck/coatcheck/internal/waitline"
)

type urgentKey struct{}

// Urgent marks the calls that must go ahead of ordinary ones when the store is
// busy: those that end a session, or store a rotated token.
func Urgent(ctx context.Context) context.Context { return context.WithValue(ctx, urgentKey{}, true) }

// IsUrgent reports whether ctx is from [Urgent].
func IsUrgent(ctx context.Context) bool { return ctx.Value(urgentKey{}) != nil }

// lanes keep urgent callers from waiting behind ordinary ones.
type lanes[W any] struct{ urgent, ordinary waitline.Line[W] }

func (l *lanes[W]) lane(urgent bool) *waitline.Line[W] {
	if urgent {
		return &l.urgent
	}
	return &l.ordinary
}

func (l *lanes[W]) len() int { return l.urgent.Len() + l.ordinary.Len() }
