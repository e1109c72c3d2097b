// Package grant stores OAuth grants and refreshes each once for each expiry,
// however many replicas ask. Package connection keeps grants in records of their own,
// and a [Keeper] looks after those inside sessions.
package grant

import (
	"maps"
	"slices"
	"time"

	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/record/binfields"
	"github.com/coatcheck/coatcheck/secret"
)

// A Grant is a user's tokens from one provider, and the state of their
// refreshing. This file owns its format: a version, then the fields in order.
type Grant struct {
	Provider, User string
	// Label tells a connection from its user's others at that provider. It is "" for the usual one.
	Label string
	oauth.Token
	Account oauth.Identity
	// GroupsInToken is whether the groups came from the ID token, so that a
	// later one without any means that the user has left them all.
	GroupsInToken bool
	// Imported marks a connection that is still as another system left it.
	Imported bool
	// FromApp marks a session's tokens that an app with its own login has handed over. They say nothing of who the user is.
	FromApp bool
	// Dead marks a grant that the provider has clearly refused.
	Dead bool
	Schedule
	// Claims says whether Account is as new as the tokens, and if it is not,
	// ClaimsStaleSince says since when.
	Claims           ClaimsState
	ClaimsStaleSince time.Time
	// ClaimsAskedAt is when the provider was last asked about Account, if that is later than Issued.
	ClaimsAskedAt time.Time
	Userinfo      UserinfoState
	// AuthTime is when a session's user last authenticated, or zero.
	AuthTime time.Time

	// Extensions are the fields that later releases have added.
	Extensions binfields.Extensions
}

// A Schedule is what replicas tell each other about refreshing a grant.
type Schedule struct {
	// Lease is the random id of the flight that may call the provider.
	Lease    string
	LeasedAt time.Time
	// NotBefore is the earliest time for the next call.
	NotBefore time.Time
	// Failures counts the calls that have failed since FailingSince.
	Failures     int64
	FailingSince time.Time
	// Blamed counts the last of those that were shown to be the grant's own. With enough it is Stuck: see stuck.go.
	Blamed int64
	Stuck  bool
}

const format = 1

// Encode returns g's stored form.
func (g *Grant) Encode() []byte {
	w := make(binfields.Writer, 0, 256+len(g.Access)+len(g.Refresh)+len(g.ID))
	w.Int(format)
	w.Text(g.Provider)
	w.Text(g.User)
	w.Text(g.Access.Reveal())
	w.Text(g.Refresh.Reveal())
	w.Text(g.ID.Reveal())
	w.Time(g.Issued)
	w.Time(g.Expires)
	w.Time(g.RefreshExpires)
	w.Texts(g.Scopes)
	extra := g.extraWithEntries()
	w.Int(int64(len(extra)))
	for _, name := range slices.Sorted(maps.Keys(extra)) {
		w.Text(name)
		w.Text(extra[name])
	}
	a := &g.Account
	w.Text(a.Issuer)
	w.Text(a.Subject)
	w.Text(a.Email)
	w.Bool(a.EmailVerified)
	w.Text(a.Username)
	w.Text(a.Name)
	w.Texts(a.Groups)
	w.Text(a.SessionID)
	w.Bool(g.GroupsInToken)
	w.Bool(g.Imported)
	w.Bool(g.Dead)
	w.Text(g.Lease)
	w.Time(g.LeasedAt)
	w.Time(g.NotBefore)
	w.Int(g.Failures)
	w.Time(g.FailingSince)
	w.Extensions(g.allExtensions())
	return w
}

// Decode reverses [Grant.Encode]. No bytes give no grant.
func Decode(body []byte) (*Grant, error) {
	if body == nil {
		return nil, nil
	}
	r := binfields.NewTextReader(body)
	if r.Int() != format {
		return nil, record.ErrLaterFormat
	}
	g := new(Grant)
	g.Provider = r.Text()
	g.User = r.Text()
	g.Access = secret.String(r.Text())
	g.Refresh = secret.String(r.Text())
	g.ID = secret.String(r.Text())
	g.Issued = r.Time()
	g.Expires = r.Time()
	g.RefreshExpires = r.Time()
	g.Scopes = r.Texts()
	for range r.Count() {
		g.readExtra(r.Text(), r.Text())
	}
	a := &g.Account
	a.Issuer = r.Text()
	a.Subject = r.Text()
	a.Email = r.Text()
	a.EmailVerified = r.Bool()
	a.Username = r.Text()
	a.Name = r.Text()
	a.Groups = r.Texts()
	a.SessionID = r.Text()
	g.GroupsInToken = r.Bool()
	g.Imported = r.Bool()
	g.Dead = r.Bool()
	g.Lease = r.Text()
	g.LeasedAt = r.Time()
	g.NotBefore = r.Time()
	g.Failures = r.Int()
	g.FailingSince = r.Time()
	for _, e := range r.Extensions(fromAppTag, labelTag) {
		g.readExtension(e)
	}
	if !r.Done() {
		return nil, record.ErrLaterFormat
	}
	if g.Dead && g.Refresh != "" { // how earlier releases stored a refusal that they doubted
		g.Dead, g.Stuck = false, true
	}
	return g, nil
}

// The extensions.
const (
	claimsTag  = 1 // ClaimsAskedAt and Userinfo
	blameTag   = 2 // FailingSince, Blamed and Stuck
	fromAppTag = 3 // FromApp. It is required, or a gateway would take the session for a sign-in of its own
	labelTag   = 4 // Label. It is required, or the connection would pass for the usual one
)

func (g *Grant) allExtensions() binfields.Extensions {
	var ours binfields.Extensions
	if !g.ClaimsAskedAt.IsZero() || g.Userinfo != UserinfoUnknown {
		var w binfields.Writer
		w.Time(g.ClaimsAskedAt)
		w.Int(int64(g.Userinfo))
		ours = append(ours, binfields.Extension{Tag: claimsTag, Value: w})
	}
	if g.Blamed > 0 || g.Stuck {
		var w binfields.Writer
		w.Time(g.FailingSince)
		w.Int(g.Blamed)
		w.Bool(g.Stuck)
		ours = append(ours, binfields.Extension{Tag: blameTag, Value: w})
	}
	if g.FromApp {
		ours = append(ours, binfields.Extension{Tag: fromAppTag, Required: true})
	}
	if g.Label != "" {
		ours = append(ours, binfields.Extension{Tag: labelTag, Required: true, Value: []byte(g.Label)})
	}
	return append(ours, g.Extensions...)
}

func (g *Grant) readExtension(e binfields.Extension) {
	r := binfields.NewReader(e.Value)
	switch e.Tag {
	case claimsTag:
		g.ClaimsAskedAt, g.Userinfo = r.Time(), UserinfoState(r.Int())
	case blameTag:
		// A replica that lacks this extension keeps it through a refresh that works.
		if r.Time().Equal(g.FailingSince) {
			g.Blamed, g.Stuck = r.Int(), r.Bool()
		}
	case fromAppTag:
		g.FromApp = true
	case labelTag:
		g.Label = string(e.Value)
	default:
		g.Extensions = append(g.Extensions, e)
	}
}

// These name entries among the extra fields. A new field is an extension.
const (
	claimsEntry   = "\x00claims"
	authTimeEntry = "\x00auth_time"
)

func (g *Grant) extraWithEntries() map[string]string {
	if g.Claims == ClaimsCurrent && g.AuthTime.IsZero() {
		return g.Extra
	}
	extra := map[string]string{}
	maps.Copy(extra, g.Extra)
	if g.Claims != ClaimsCurrent {
		var w binfields.Writer
		w.Int(int64(g.Claims))
		w.Time(g.ClaimsStaleSince)
		extra[claimsEntry] = string(w)
	}
	if !g.AuthTime.IsZero() {
		var w binfields.Writer
		w.Time(g.AuthTime)
		extra[authTimeEntry] = string(w)
	}
	return extra
}

// readExtra puts one of the extra fields where it belongs.
func (g *Grant) readExtra(name, value string) {
	r := binfields.NewReader([]byte(value))
	switch {
	case name == claimsEntry:
		g.Claims, g.ClaimsStaleSince = ClaimsState(r.Int()), r.Time()
	case name == authTimeEntry:
		g.AuthTime = r.Time()
	case g.Extra == nil:
		g.Extra = map[string]string{name: value}
	default:
		g.Extra[name] = value
	}
}

// MaxSize is the most that a stored grant may take.
const MaxSize = 256 << 10

// EncodeWithin is [Grant.Encode] for a grant whose refresh token must be stored,
// whatever else is lost. To fit in room bytes it takes from g first the claims,
// and then the access token.
func (g *Grant) EncodeWithin(room int, now time.Time) []byte {
	body := g.Encode()
	if len(body) > room {
		const longestAddress = 320
		a := &g.Account
		a.Groups, a.Name, a.Username, a.Email = nil, "", "", a.Email[:min(len(a.Email), longestAddress)]
		g.ID, g.Claims, g.ClaimsStaleSince = "", ClaimsTooLarge, now
		body = g.Encode()
	}
	if len(body) > room {
		g.Access, g.Scopes, g.Extra = "", nil, nil
		g.Schedule = Schedule{NotBefore: now.Add(longestBackOff), Failures: 1, FailingSince: now}
		body = g.Encode()
	}
	return body
}

// Shareable returns g's token without the refresh token, which only we may spend.
func (g *Grant) Shareable() oauth.Token {
	t := g.Token
	t.Refresh, t.Scopes, t.Extra = "", slices.Clone(t.Scopes), maps.Clone(t.Extra)
	return t
}

// Identity returns a copy of g's account.
func (g *Grant) Identity() oauth.Identity {
	a := g.Account
	a.Groups = slices.Clone(a.Groups)
	return a
}

// State returns how a connection stands, in the words of package vault.
func (g *Grant) State(now time.Time) string {
	switch {
	case g.Dead, g.Stuck, !g.Valid(now) && !g.Refreshable(now):
		return "needs_consent"
	case g.Failures > 0:
		return "failing"
	default:
		return "connected"
	}
}
