package serve

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"time"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/convert"
	"github.com/coatcheck/coatcheck/internal/middleware"
)

// adopters returns those of the gateway's sessions, and those of the session API's.
func (c *Core) adopters(ctx context.Context) (options []middleware.Option[nothing], forApps middleware.Adopters, err error) {
	for i, a := range c.settings.Adopt {
		if a.Provider == "" && len(c.settings.SignIns()) == 0 {
			a.App = true
		}
		o, err := c.adoptOptions(a)
		closeClients := func() {}
		switch {
		case err != nil:
		case a.App:
			var adopter coatcheck.Adopter[json.RawMessage]
			adopter, closeClients, err = convert.AppAdopter(ctx, o)
			forApps = append(forApps, inner(adopter).Encoded(func(data *json.RawMessage) ([]byte, error) { return *data, nil }))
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

// inner takes an adopter as the packages under legacy give it to any app.
func inner[T any](adopt coatcheck.Adopter[T]) middleware.Adopter[T] {
	return func(r *http.Request) (*middleware.Adopted[T], error) {
		old, err := adopt(r)
		return (*middleware.Adopted[T])(old), err
	}
}

func (c *Core) adoptOptions(a config.Adoption) (o convert.AdoptOptions, err error) {
	if signIns := c.settings.SignIns(); !a.App && a.Provider == "" && len(signIns) == 1 {
		a.Provider = signIns[0]
	}
	switch {
	case a.App && a.Provider != "":
		return o, errors.New("app and provider do not go together: an app's users are its own")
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
