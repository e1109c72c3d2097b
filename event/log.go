package event

import (
	"context"
	"log/slog"
	"sync"
	"time"
)

// floodLines is how many lines a minute each reason may write, of a kind that a stranger or
// an outage can cause without limit.
const floodLines = 60

// Log returns a handler that writes events to logger, with the kind as the
// message. Successful calls and renewals are at the debug level, and failures
// are warnings.
//
// Kinds that a stranger or an outage can cause at will get 60 lines a minute
// for each reason. The next line after a gap has the number left out, as "suppressed".
func Log(logger *slog.Logger) Handler {
	budget := &lineBudget{sources: map[source]lineCount{}}
	return func(ctx context.Context, e Event) {
		level, floods := rank(e)
		if !logger.Enabled(ctx, level) {
			return
		}
		now, attrs := time.Now(), make([]slog.Attr, 0, mostAttrs)
		if floods {
			suppressed, ok := budget.take(source{e.Kind, e.Reason}, now)
			if !ok {
				return
			}
			if suppressed > 0 {
				attrs = append(attrs, slog.Int("suppressed", suppressed))
			}
		}
		line := slog.NewRecord(now, level, string(e.Kind), 0) // its source would always be this line
		line.AddAttrs(appendAttrs(attrs, e)...)
		_ = logger.Handler().Handle(ctx, line) // as in slog.Logger: there is nowhere to tell of it
	}
}

func rank(e Event) (level slog.Level, floods bool) {
	switch e.Kind {
	case StoreCall, KMSCall, ProviderCall:
		if e.Err != nil {
			return slog.LevelWarn, true
		}
		return slog.LevelDebug, false
	case SessionRenewed:
		return slog.LevelDebug, false
	case SessionCreated, SessionExpired:
		return slog.LevelInfo, true
	case InvalidCredentials, RateLimited, Shed, SignInFailed, Unavailable, Warning:
		return slog.LevelWarn, true
	case RefreshFailed, RecordCorrupt, SignOutEveryone, UserErased:
		return slog.LevelWarn, false
	default:
		return slog.LevelInfo, false
	}
}

// mostAttrs is how many a line can have.
const mostAttrs = 16

func appendAttrs(attrs []slog.Attr, e Event) []slog.Attr {
	reason := "reason"
	if e.Kind == ToolCall || e.Kind == ToolApproval {
		reason = "outcome"
	}
	for _, field := range [...][2]string{
		{reason, e.Reason}, {"provider", e.Provider}, {"account", e.Account}, {"user", e.User}, {"session", e.Session},
		{"pass", e.Pass}, {"pass_name", e.PassName}, {"client", e.Client}, {"route", e.Route}, {"tool", e.Tool},
		{"actor", e.Actor}, {"address", e.Address}, {"user_agent", e.UserAgent},
	} {
		if field[1] != "" {
			attrs = append(attrs, slog.String(field[0], field[1]))
		}
	}
	if e.Duration != 0 {
		attrs = append(attrs, slog.Float64("seconds", e.Duration.Seconds()))
	}
	if e.Err != nil {
		attrs = append(attrs, slog.String("error", e.Err.Error()))
	}
	return attrs
}

// A source has a budget of lines to itself, so that one reason does not hide another.
type source struct {
	kind   Kind
	reason string
}

type lineBudget struct {
	mu      sync.Mutex
	sources map[source]lineCount
}

type lineCount struct {
	since time.Time
	seen  int
}

func (b *lineBudget) take(from source, now time.Time) (suppressed int, ok bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	c := b.sources[from]
	if now.Sub(c.since) >= time.Minute {
		suppressed = max(0, c.seen-floodLines)
		c = lineCount{since: now}
	}
	c.seen++
	b.sources[from] = c
	return suppressed, c.seen <= floodLines
}
