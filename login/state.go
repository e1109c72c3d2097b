package login

import (
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"golang.org/x/oauth2"

	"github.com/coatcheck/coatcheck/internal/bridge"
	"github.com/coatcheck/coatcheck/internal/cookies"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/seal"
	"github.com/coatcheck/coatcheck/internal/wire"
	"github.com/coatcheck/coatcheck/provider"
	"github.com/coatcheck/coatcheck/secret"
)

// A trip is a browser's journey to a provider and back. Meanwhile it is kept
// in a sealed cookie named after its state, so that tabs do not disturb each
// other and strangers cannot fill the store. This file owns that cookie's format.
type trip struct {
	state    string
	started  time.Time
	purpose  purpose
	provider string
	nonce    string
	verifier secret.String
	returnTo string
	// session is the one that began the trip. The callback is a cross-site
	// request, to which a Strict cookie is not sent.
	session bridge.Ref
	// user is whom a link was made for.
	user string
}

type purpose int64

const (
	toSignIn purpose = iota
	toConnect
	toFollowLink
)

const (
	tripFormat   = 1
	tripLifetime = 15 * time.Minute
	tripInfix    = "-login-"
	// tripBudget is how much of the Cookie header all trips may take.
	tripBudget = 3 << 10
)

func (f *Flows) newTrip(why purpose, p *provider.Provider, returnTo string) *trip {
	return &trip{
		state: record.RandomID(), started: f.clock.Now(), purpose: why, provider: p.Name(),
		nonce: record.RandomID(), verifier: secret.String(oauth2.GenerateVerifier()), returnTo: returnTo,
	}
}

func (f *Flows) authorization(t *trip) provider.Authorization {
	return provider.Authorization{
		RedirectURL: f.url("/callback"), State: t.state, Nonce: t.nonce, Verifier: t.verifier, Connect: t.purpose != toSignIn,
	}
}

func (t *trip) encode() []byte {
	var w wire.Writer
	w.Int(tripFormat)
	w.Time(t.started)
	w.Int(int64(t.purpose))
	w.Text(t.provider)
	w.Text(t.nonce)
	w.Text(t.verifier.Reveal())
	w.Text(t.returnTo)
	w.Text(t.session.Key.Group)
	w.Text(t.session.Key.Name)
	w.Bytes(t.session.Ticket[:])
	w.Text(t.user)
	return w
}

func (t *trip) decode(plain []byte) bool {
	r := wire.NewTextReader(plain)
	if r.Int() != tripFormat {
		return false
	}
	t.started = r.Time()
	t.purpose = purpose(r.Int())
	t.provider = r.Text()
	t.nonce = r.Text()
	t.verifier = secret.String(r.Text())
	t.returnTo = r.Text()
	t.session.Key.Group = r.Text()
	t.session.Key.Name = r.Text()
	copy(t.session.Ticket[:], r.Bytes())
	t.user = r.Text()
	return r.Done()
}

func (f *Flows) tripPlace(state string) seal.Place {
	return seal.Place{"login", f.parts.Name + " " + state}
}

func (f *Flows) tripCookie(state, value string, maxAge int) *http.Cookie {
	c := f.parts.Cookie //nolint:gosec // Secure is as for the session
	c.Name += tripInfix + state
	c.Value, c.MaxAge, c.SameSite, c.HttpOnly = value, maxAge, http.SameSiteLaxMode, true
	return &c
}

// openTrip returns nil if value is not a trip that is still good.
func (f *Flows) openTrip(state, value string) (*trip, error) {
	plain, _, err := cookies.Open(f.parts.Ring, f.tripPlace(state), value)
	if err != nil && !errors.Is(err, cookies.ErrInvalid) && !errors.Is(err, seal.ErrUnknownKey) {
		return nil, record.Unavailable(err)
	}
	if t := (&trip{state: state}); t.decode(plain) && f.clock.Since(t.started) < tripLifetime {
		return t, nil
	}
	return nil, nil
}

// findTrip returns this browser's trip with the given state, or nil.
func (f *Flows) findTrip(r *http.Request, state string) (*trip, error) {
	want := f.parts.Cookie.Name + tripInfix + state
	for name, value := range cookies.All(r.Header) {
		if name == want {
			if t, err := f.openTrip(state, value); t != nil || err != nil {
				return t, err
			}
		}
	}
	return nil, nil
}

// saveTrip sets t's cookie, and clears the oldest others until all fit the budget.
func (f *Flows) saveTrip(w http.ResponseWriter, r *http.Request, t *trip) error {
	value, err := cookies.Seal(f.parts.Ring, f.tripPlace(t.state), t.encode())
	if err != nil {
		return record.Unavailable(err)
	}
	c := f.tripCookie(t.state, value, int(tripLifetime/time.Second))
	cookies.Set(w.Header(), c)

	type held struct {
		state   string
		size    int
		started time.Time
	}
	const separators, mostToClear = len("=; "), 200
	var others []held
	size := len(c.Name) + len(value) + separators
	for name, value := range cookies.All(r.Header) {
		if state, ok := strings.CutPrefix(name, f.parts.Cookie.Name+tripInfix); ok && len(state) == record.IDLength && len(others) < mostToClear {
			other := held{state: state, size: len(name) + len(value) + separators}
			if t, _ := f.openTrip(state, value); t != nil { // one that does not open counts as the oldest
				other.started = t.started
			}
			others, size = append(others, other), size+other.size
		}
	}
	slices.SortStableFunc(others, func(a, b held) int { return a.started.Compare(b.started) })
	for _, oldest := range others {
		if size <= tripBudget {
			break
		}
		f.dropTrip(w, oldest.state)
		size -= oldest.size
	}
	return nil
}

func (f *Flows) dropTrip(w http.ResponseWriter, state string) {
	cookies.Set(w.Header(), f.tripCookie(state, "", -1))
}
