package session

import (
	"context"
	"slices"
	"time"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/store"
)

// This file decides whether a ticket admits its holder to a stored session.

// sortTickets checks each credential's HMAC. It returns the tickets that are worth a
// read, in room. Unsigned is the last of them if that is under a key that we do not
// have: anyone can make one up, so a request gets one read for them.
func (e *Engine) sortTickets(credentials []string, room *[MaxCandidates + 1]ticket) (tickets []ticket, unsigned ticket, forgery string, err error) {
	tickets = room[:0]
	for _, value := range credentials {
		verdict, err := e.inspect(e.config.Name, value)
		switch {
		case err != nil:
			return nil, "", "", err
		case verdict == unknownKey:
			unsigned = ticket(value)
		case verdict == forged:
			forgery = value
		case len(tickets) < MaxCandidates:
			tickets = append(tickets, ticket(value))
		}
	}
	if unsigned != "" {
		tickets = append(tickets, unsigned)
	}
	return tickets, unsigned, forgery, nil
}

func (e inStore) load(ctx context.Context, c Caller, s *Session, credentials []string) (forged string, err error) {
	var room [MaxCandidates + 1]ticket
	tickets, unsigned, forged, err := e.sortTickets(credentials, &room)
	if err != nil {
		return "", err
	}
	var unreadable error
	for _, t := range tickets {
		candidate := Session{Key: e.ticketKey(t), Credential: string(t), Presented: t.digest()}
		err := e.fetch(ctx, &candidate)
		switch {
		case record.Unreadable(err):
			unreadable = err
		case err != nil:
			return "", err
		case !candidate.CountsFor(c.App()):
		case candidate.Status == Live:
			*s = candidate
			return "", nil
		case candidate.Status == Replaced:
			*s = candidate
		case t != unsigned && !candidate.is(tombstone) && !candidate.live(e.clock.Now()):
			e.reportExpiry(ctx, string(t), &candidate)
			if key := candidate.Key; candidate.ticket.Matches(candidate.Presented) {
				s.lapsed = &key
			}
		}
	}
	return forged, unreadable
}

// A Ref points at a stored session as one ticket knew it. It signs nobody in.
type Ref struct {
	Key    store.Key
	Ticket Digest
}

// Resume loads the session at ref for a caller who came without its ticket, as
// a cross-site redirect does under SameSite=Strict.
func (e *Engine) Resume(ctx context.Context, s *Session, ref Ref) error {
	if s.Status != Absent || ref == (Ref{}) {
		return nil
	}
	found := Session{Key: ref.Key, Presented: ref.Ticket}
	err := e.fetch(ctx, &found)
	if record.Unreadable(err) {
		return nil
	}
	if found.Status != Absent {
		*s = found
	}
	return err
}

// fetch reads the record at s.Key, and judges it.
func (e *Engine) fetch(ctx context.Context, s *Session) (err error) {
	s.record, err = e.table.Get(ctx, s.Key)
	if err != nil {
		return err
	}
	return e.judge(ctx, s)
}

// judge sets the status that s.record gives the presented ticket.
func (e *Engine) judge(ctx context.Context, s *Session) error {
	if err := s.read(&s.record); err != nil {
		return err
	}
	now := e.clock.Now()
	if s.byPass {
		s.Pass = s.passWith(s.Presented, now)
	}
	switch {
	case s.Pass != nil && s.live(now):
		s.Status = Live
	case s.byPass: // a ticket with a pass's prefix in front is no pass
		s.Status = Absent
	case s.admits(s.Presented, now):
		s.Status = Live
	case s.justReplaced(s.Presented, now):
		s.Status = Replaced
	default:
		s.Status = Absent
	}
	if s.Status != Live || !s.is(checkEpoch) {
		return nil
	}
	current, err := e.inEpoch(ctx, s)
	if !current {
		s.Status = Absent
	}
	return err
}

func (s *State) admits(presented Digest, now time.Time) bool {
	return s.live(now) && s.ticket.Matches(presented)
}

func (s *State) justReplaced(presented Digest, now time.Time) bool {
	return s.oldTicket.Matches(presented) && now.Before(s.replacedAt.Add(replacedGrace))
}

// presents reports whether one of the credentials is the ticket with the given hash.
func presents(credentials []string, hash Digest) bool {
	return slices.ContainsFunc(credentials, func(value string) bool { return wellFormed(value) && hash.Matches(ticket(value).digest()) })
}
