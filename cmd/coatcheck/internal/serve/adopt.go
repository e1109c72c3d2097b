package serve

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/convert"
	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/middleware"
	"github.com/coatcheck/coatcheck/internal/session"
)

// adopters returns those of the gateway's sessions, and those of the session API's.
func (c *Core) adopters(ctx context.Context) (options []middleware.Option[nothing], forApps map[string]middleware.Adopters, err error) {
	forApps = map[string]middleware.Adopters{}
	for i, a := range c.settings.Adopt {
		if len(c.settings.SignIns()) == 0 {
			a.App = true
		}
		o, err := c.adoptOptions(a)
		closeClients := func() {}
		switch {
		case err != nil:
		case a.App:
			var adopter coatcheck.Adopter[json.RawMessage]
			adopter, closeClients, err = convert.AppAdopter(ctx, o)
			for _, app := range config.Apps(c.settings.AllAdminTokens()) {
				if a.OnlyFor == "" || a.OnlyFor == app {
					forApps[app] = append(forApps[app], c.withConnection(adopter, o.Provider))
				}
			}
		default:
			var adopter coatcheck.Adopter[nothing]
			adopter, closeClients, err = convert.Adopter[nothing](ctx, o)
			options = append(options, middleware.WithAdopter(inner(adopter)))
		}
		if err != nil {
			return nil, nil, c.settings.Errorf("adopt", "entry %d: %w", i+1, err)
		}
		c.onClose(func() error { closeClients(); return nil })
	}
	return options, forApps, nil
}

// withConnection makes the tokens in an app's old session its user's connection to a provider.
func (c *Core) withConnection(adopter coatcheck.Adopter[json.RawMessage], providerName string) func(*http.Request) (*session.Foreign, error) {
	find := inner(adopter).Encoded(func(data *json.RawMessage) ([]byte, error) { return *data, nil })
	return func(r *http.Request) (*session.Foreign, error) {
		old, err := find(r)
		if err != nil || old == nil || old.Grant == nil {
			return old, err
		}
		tokens, err := grant.Decode(old.Grant)
		if err != nil {
			return nil, err
		}
		old.Grant = nil
		old.Bring = func(ctx context.Context) error {
			_, err := c.Vault.Import(ctx, old.User, providerName, connection.Grant{Token: tokens.Token}, time.Time{})
			if errors.Is(err, connection.ErrInvalid) {
				c.events.Emit(ctx, event.Event{Kind: event.Warning, Reason: "adoption", User: old.User, Err: err})
				return nil // the user can connect again, and stays signed in
			}
			return err
		}
		return old, nil
	}
}

// inner takes an adopter as the packages under legacy give it to any app.
func inner[T any](adopt coatcheck.Adopter[T]) middleware.Adopter[T] {
	return func(r *http.Request) (*middleware.Adopted[T], error) {
		old, err := adopt(r)
		return (*middleware.Adopted[T])(old), err
	}
}

func (c *Core) adoptOptions(a config.Adoption) (o convert.AdoptOptions, err error) {
	hasTokens := a.AccessTokenField != "" || a.RefreshTokenField != ""
	candidates := c.settings.SignIns()
	if a.App {
		candidates = slices.DeleteFunc(slices.Sorted(maps.Keys(c.settings.Providers)), func(name string) bool {
			return !hasTokens || c.settings.Providers[name].OnlyVerifies()
		})
	}
	if a.Provider == "" && len(candidates) == 1 {
		a.Provider = candidates[0]
	}
	isApp := a.App && slices.Contains(config.Apps(c.settings.AllAdminTokens()), a.OnlyFor)
	switch {
	case a.OnlyFor != "" && !isApp:
		return o, errors.New("only_for needs app: true, and the app of an admin token with app_sessions")
	case a.App && !hasTokens && a.Provider != "":
		return o, errors.New("with app, provider says whose tokens the old sessions hold: add access_token_field or refresh_token_field, or remove it")
	case a.App && hasTokens && !slices.Contains(candidates, a.Provider):
		return o, errors.New("the old sessions' tokens become connections: add provider: NAME, with their provider's name under providers")
	case !a.App && !c.settings.Providers[a.Provider].SignIn:
		return o, errors.New("provider must name a sign-in provider")
	case !a.App && a.SubjectPrefix == "" && a.Lines["subject-prefix"] == "":
		return o, errors.New(`the old system's user 42 may not be the provider's 42: to keep them apart write subject_prefix: old- ` +
			`or, if the old ids are the provider's own subjects, subject_prefix: ""`)
	}
	var until time.Time
	if a.Until != "" {
		until, err = time.Parse(time.DateOnly, a.Until)
		if err != nil {
			return o, errors.New("until must be a date like 2027-03-01")
		}
	}
	return convert.AdoptOptions{
		Source: convert.Source{
			Format: a.Format, Secrets: convert.ParseSecrets(a.Secrets.Reveal()), From: a.From, KeyPrefix: a.KeyPrefix, HashedTokens: a.HashedTokens,
		},
		Fields: convert.Fields{
			User: a.UserField, Email: a.EmailField, Name: a.NameField, Groups: a.GroupsField,
			AccessToken: a.AccessTokenField, RefreshToken: a.RefreshTokenField, ExpiresAt: a.ExpiresAtField,
		},
		Cookie: a.Cookie, Provider: a.Provider, SubjectPrefix: a.SubjectPrefix, Until: until,
	}, nil
}
