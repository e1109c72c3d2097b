package api

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"regexp"
	"slices"
	"time"

	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/middleware"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// This file is how middleware ends a request. It says what the app did to the
// data, and we decide whether that is a change, a sign-in or a logout.

// A saveBody is what POST /v1/session/save takes.
type saveBody struct {
	Visit visit `json:"visit"`
	// ID is that of the session which the request has read, if any.
	ID string `json:"id"`
	// User is nil unless the app's data now names another.
	User *string `json:"user"`
	patch
	expectations
	ETag string `json:"etag"`
	// Fresh says that nothing stored is to stay, and Renew that only the token is not to.
	Fresh    bool          `json:"fresh"`
	Renew    bool          `json:"renew"`
	Lifetime *term         `json:"lifetime"`
	Seed     string        `json:"seed"`
	Grant    *sessionGrant `json:"grant"`
}

// A term is a [session.Term] in JSON.
type term struct {
	Seconds float64        `json:"seconds"`
	Slides  session.Slides `json:"slides"`
}

func termOf(t session.Term) term { return term{t.Length.Seconds(), t.Slides} }

func (t *term) forEngine() *session.Term {
	if t == nil {
		return nil
	}
	length := time.Duration(min(t.Seconds, session.LongestLife.Seconds()) * float64(time.Second))
	if t.Seconds > 0 {
		length = max(length, time.Millisecond) // the least that a record can hold
	}
	return &session.Term{Length: length, Slides: cmp.Or(t.Slides, session.Never)}
}

func (t *term) check() error {
	switch {
	case t == nil:
		return nil
	case t.Seconds < 0:
		return invalid("lifetime.seconds", "must not be negative")
	}
	switch t.Slides {
	case "", session.Never, session.OnRequest, session.OnWrite:
		return nil
	default:
		return invalid("lifetime.slides", "must be request, write or never")
	}
}

var seedForm = regexp.MustCompile(`^[\w-]{22,128}$`)

func (b *saveBody) check() error {
	if b.Seed != "" && !seedForm.MatchString(b.Seed) {
		return invalid("seed", "must be 22 to 128 random characters of base64url")
	}
	return cmp.Or(checkNewUser(b.user()), b.Lifetime.check(), b.patch.check("set"))
}

func (b *saveBody) user() string {
	if b.User == nil {
		return ""
	}
	return *b.User
}

// A saving is one call under way.
type saving struct {
	*saveBody
	api     *API
	req     appRequest
	session session.Session
	// grant is the tokens that the sign-in brings, if any.
	grant *grant.Grant
	// dropped are the keys that a safe request has lost to another.
	dropped []string
}

func (a *API) saveSession(w http.ResponseWriter, r *http.Request, c *caller) error {
	if !c.appSessions {
		return errNotAnApp
	}
	body, err := readBody[saveBody](w, r)
	if err == nil {
		err = body.check()
	}
	if err != nil {
		return err
	}
	s := &saving{saveBody: &body, api: a, req: a.requestOf(&body.Visit, c)}
	s.grant, err = a.grantFor(body.user(), body.Grant, c)
	if err != nil {
		return err
	}
	if err := s.save(r.Context()); err != nil {
		return s.explain(r.Context(), err)
	}
	var reply struct {
		Session *appSession `json:"session,omitempty"`
		Dropped []string    `json:"dropped,omitempty"`
	}
	reply.Dropped = s.dropped
	if s.session.Status == session.Live {
		if s.Lifetime != nil || s.session.Term().Slides != session.Never {
			s.session.Pending |= session.NewCredential // its cookie's life has changed
		}
		reply.Session, err = a.describe(&s.session, s.session.CookieLife(a.engine.Clock().Now()))
	}
	if err == nil {
		pages.JSON(w, http.StatusOK, reply)
	}
	return err
}

func (s *saving) save(ctx context.Context) error {
	isLogout := s.Fresh || s.User != nil
	switch {
	case s.user() != "":
		return s.signIn(ctx)
	case isLogout:
		if err := s.api.signOut(ctx, s.req); err != nil {
			return err
		}
		s.expectations, s.ETag = expectations{}, ""
		return s.startGuest(ctx)
	case s.ID == "":
		if err := s.loadIfReadable(ctx); err != nil {
			return err
		}
		return s.startGuest(ctx)
	default:
		return s.change(ctx)
	}
}

// loadIfReadable is for a request that starts a session. A record that we cannot read is left alone, and blocks nothing.
func (s *saving) loadIfReadable(ctx context.Context) error {
	if err := s.api.load(ctx, s.req, &s.session); !record.Unreadable(err) {
		return err
	}
	return nil
}

func (s *saving) change(ctx context.Context) error {
	if err := s.api.loadLive(ctx, s.req, &s.session); err != nil {
		return err
	}
	if s.api.engine.ID(s.session.Key) != s.ID {
		return errNoAppSession // the browser has several cookies, and this is not the one that was read
	}
	return s.api.engine.Apply(ctx, s.req, &s.session, session.Change{Edit: s.edit, Term: s.Lifetime.forEngine(), Rotate: s.Renew})
}

func (s *saving) startGuest(ctx context.Context) error {
	if s.session.Status == session.Replaced {
		return errTokenReplaced // the new cookie would overwrite the good one
	}
	if len(s.Set) == 0 {
		s.session = session.Session{}
		return nil
	}
	return s.api.signIn(ctx, s.req, &s.session, s.newSession(s.edit))
}

func (s *saving) signIn(ctx context.Context) error {
	if err := s.loadIfReadable(ctx); err != nil {
		return err
	}
	// Whoever signs in as the user that they were only gets a new token. That must not undo a logout.
	again := s.ID != "" && s.api.engine.NamesSessionOf(s.req.tokens, s.user(), s.ID)
	wasGuest := s.session.Status == session.Live && s.session.User == ""
	startsEmpty := !again && !wasGuest
	if s.Fresh || startsEmpty {
		s.expectations, s.ETag = expectations{}, ""
	}
	in := s.newSession(func(st *session.State) error {
		if s.Fresh {
			st.Data, st.Flashes = nil, nil
		}
		return s.edit(st)
	})
	in.Again = again
	if s.grant != nil {
		in.Grant, in.Window = s.grant.Encode(), s.grant.IdleWindow()
	}
	return s.api.signIn(ctx, s.req, &s.session, in)
}

func (s *saving) newSession(edit func(*session.State) error) session.SignIn {
	return session.SignIn{User: s.user(), Term: cmp.Or(s.Lifetime.forEngine(), &session.Term{}), Seed: s.Seed, Edit: edit}
}

// edit applies the request's changes to the newest data. It may run again.
func (s *saving) edit(st *session.State) error {
	broken, err := s.brokenBy(st.Data)
	if err != nil {
		return err
	}
	s.dropped = slices.DeleteFunc(slices.Clone(broken), s.onlyMakesRoom)
	if len(s.dropped) > 0 && !middleware.IsSafe(s.Visit.Method) {
		return conflict(s.dropped)
	}
	var ifMatch []string
	if s.ETag != "" {
		ifMatch = []string{s.ETag}
	}
	return s.without(broken).apply(st, ifMatch)
}

// onlyMakesRoom reports whether the request has put an empty object or list where there was nothing, as
// connect-flash does at each read. If another request has made that key meanwhile, ours has nothing to lose.
func (s *saving) onlyMakesRoom(key string) bool {
	value := string(s.Set[key])
	isEmpty := value == "{}" || value == "[]"
	return isEmpty && s.Expect[key] == nil
}

func (s *saving) explain(ctx context.Context, err error) error {
	err = s.api.explain(ctx, s.req, "set", err)
	isGone := errors.Is(err, errNoAppSession) || errors.Is(err, errTokenReplaced)
	// A page that only noted something in a session that has gone is still good. One that signs in is not.
	if isGone && middleware.IsSafe(s.Visit.Method) && s.user() == "" {
		return errors.Join(err, errHarmless)
	}
	return err
}
