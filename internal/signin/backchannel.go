package signin

import (
	"cmp"
	"context"
	"errors"
	"net/http"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/admission"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/cookies"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

func (f *Flows) backchannelLogout(w http.ResponseWriter, r *http.Request) {
	if !pages.ReadForm(w, r) {
		return
	}
	// Few providers send a logout twice, so it goes on even if this one stops waiting.
	ctx := context.WithoutCancel(r.Context())
	name, logout, err := f.verifyLogout(ctx, r.PostForm.Get("logout_token"))
	if err == nil {
		err = f.endProviderSession(ctx, name, logout)
	}
	switch {
	case errors.Is(err, record.ErrUnavailable):
		f.sessions.Error(w, r, err)
	case err != nil:
		f.engine.Emit(ctx, event.Event{Kind: event.InvalidCredentials, Reason: "logout_token", Err: err})
		pages.JSON(w, http.StatusBadRequest, map[string]string{"error": "invalid_request", "error_description": "the logout token is not valid"})
	default:
		cookies.NoStore(w.Header())
	}
}

// verifyLogout finds the provider that vouches for token. It asks all at once,
// because each of the others waits for a fetch of its keys before it refuses.
func (f *Flows) verifyLogout(ctx context.Context, token string) (string, oauth.Logout, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type verdict struct {
		provider string
		logout   oauth.Logout
		err      error
	}
	verdicts := make(chan verdict, len(f.config.Providers))
	for _, p := range f.config.Providers {
		go func() {
			logout, err := p.VerifyLogoutToken(ctx, token)
			verdicts <- verdict{p.Name(), logout, err}
		}()
	}
	var outage, refusal error
	for range f.config.Providers {
		v := <-verdicts
		if v.err == nil {
			return v.provider, v.logout, nil
		}
		if e, ok := errors.AsType[*oauth.Error](v.err); ok && !e.Dead && e.Reason != "misconfigured" {
			outage = record.Unavailable(v.err)
		}
		refusal = v.err
	}
	return "", oauth.Logout{}, cmp.Or(outage, refusal, admission.ErrUnknownProvider)
}

func (f *Flows) endProviderSession(ctx context.Context, providerName string, logout oauth.Logout) error {
	named := providerName + ":" + logout.Subject
	if logout.SessionID == "" {
		return f.sessions.RevokeAll(ctx, named)
	}
	if logout.Subject == "" {
		named = ""
	}
	sid := session.SID{Provider: providerName, ID: logout.SessionID}
	return f.engine.EndSID(ctx, sid, named, func(body []byte) bool {
		g, _ := grant.Decode(body) // a session with no grant that we can read is not this one
		return g != nil && g.SID() == sid
	})
}
