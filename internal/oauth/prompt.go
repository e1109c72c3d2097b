package oauth

import (
	"cmp"
	"context"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/internal/oauth/oauthjson"
)

// A Prompt asks the provider to involve the user, even one whom it remembers.
type Prompt int

// The prompts. Where a provider has no way to ask for one, it gets the nearest.
const (
	PromptIfNeeded Prompt = iota // the provider decides
	PromptLogin                  // the user must authenticate again
	PromptAccount                // the user must be able to choose another account
)

// prompts are a provider's values of the prompt parameter. An empty one is "login".
type prompts struct {
	login, account string
	// single marks a provider that refuses a list of values.
	single bool
}

// loginMaxAge, in seconds, goes with prompt=login, since many providers send
// auth_time only if there is a max_age. Glewlwyd refuses zero, and asks for the
// password again if its consent page takes longer than this.
const loginMaxAge = 60

// addPrompt adds what a asks of the user to an authorization request's query
// (OpenID Connect Core 1.0, section 3.1.2.1).
func (p *Provider) addPrompt(query url.Values, a Authorization) {
	wantsRecent := a.MaxAge > 0 || a.Prompt == PromptLogin
	if p.IsOIDC() && wantsRecent {
		seconds := int64(a.MaxAge / time.Second)
		if a.MaxAge == 0 && !p.google {
			seconds = loginMaxAge
		}
		// A stricter max_age among the configured parameters stands.
		configured, err := strconv.ParseInt(query.Get("max_age"), 10, 64)
		if err != nil || configured > seconds {
			query.Set("max_age", strconv.FormatInt(seconds, 10))
		}
	}
	if a.Prompt == PromptIfNeeded {
		return
	}
	known := p.preset.prompts
	if p.google {
		known = googlePrompts
	}
	value := cmp.Or(known.login, "login")
	if a.Prompt == PromptAccount {
		value = cmp.Or(known.account, "login")
		query.Del("login_hint")
	}
	others := slices.DeleteFunc(strings.Fields(query.Get("prompt")), func(v string) bool {
		return known.single || v == "none" || v == value
	})
	query.Set("prompt", strings.Join(append(others, value), " "))
}

// Authentication is package provider's, which documents it.
type Authentication struct {
	Time     time.Time
	CanAsk   bool
	Promised bool
}

// Authentication reads tokens that [Provider.Identify] has just accepted.
func (p *Provider) Authentication(ctx context.Context, t Token) (Authentication, error) {
	s, err := p.server(ctx)
	if err != nil {
		return Authentication{}, err
	}
	a := Authentication{CanAsk: p.IsOIDC() && !p.google, Promised: s.reportsAuthTime}
	claims := oauthjson.Claims(t.ID)
	if at := claims.Time("auth_time"); !at.IsZero() {
		a.Time = at.Add(clockError(claims.Time("iat"), t.Issued, time.Now()))
	}
	return a, nil
}

// clockError returns the least correction of the provider's clock that puts
// issued, its time for a token, between our asking for that token and now.
func clockError(issued, asked, now time.Time) time.Duration {
	earliest := asked.Truncate(time.Second)
	switch {
	case issued.IsZero():
		return 0
	case issued.Before(earliest):
		return earliest.Sub(issued)
	case issued.After(now):
		return now.Sub(issued)
	default:
		return 0
	}
}
