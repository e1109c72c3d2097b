package grant

import (
	"bytes"
	"errors"
	"reflect"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/record/binfields"
)

// Refreshing is tested through packages login and vault, and in the simulation.

// fill gives every field a value of its own, so that one added later is covered too.
func fill(v reflect.Value, next *int64) {
	*next++
	text := string(rune('A' + *next))
	switch v.Interface().(type) {
	case time.Time:
		v.Set(reflect.ValueOf(time.UnixMilli(*next)))
	case []string:
		v.Set(reflect.ValueOf([]string{text, ""}))
	case map[string]string:
		v.Set(reflect.ValueOf(map[string]string{text: "a", "": "b"}))
	case binfields.Extensions:
		v.Set(reflect.ValueOf(binfields.Extensions{{Tag: *next, Value: []byte(text)}}))
	case bool:
		v.SetBool(true)
	case int64, ClaimsState, UserinfoState:
		v.SetInt(*next)
	default:
		if v.Kind() == reflect.String {
			v.SetString(text)
			return
		}
		for _, field := range v.Fields() {
			fill(field, next)
		}
	}
}

func fullGrant() *Grant {
	g := new(Grant)
	fill(reflect.ValueOf(g).Elem(), new(int64))
	g.Dead = false                 // a dead one has no tokens
	g.Account.Personal = false     // it is read from the ID token
	g.Account.EmailAssumed = false // it matters only while claims are merged
	return g
}

func TestAnEarlierReleasesDoubtIsStuckAndItsRefreshClearsOurs(t *testing.T) {
	doubted, dead := Grant{Dead: true}, Grant{Dead: true}
	doubted.Refresh = "r"
	if g, _ := Decode(doubted.Encode()); g.Dead || !g.Stuck {
		t.Errorf("a doubted grant is read as %+v", g)
	}
	if g, _ := Decode(dead.Encode()); !g.Dead {
		t.Errorf("a dead grant is read as %+v", g)
	}
	refreshed := Grant{Extensions: fullGrant().allExtensions()}
	if g, _ := Decode(refreshed.Encode()); g.Stuck {
		t.Errorf("a refreshed grant is read as %+v", g)
	}
}

func TestEveryFieldIsStored(t *testing.T) {
	if got, err := Decode(fullGrant().Encode()); !reflect.DeepEqual(got, fullGrant()) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(fullGrant().Encode())
	f.Fuzz(func(t *testing.T, body []byte) {
		first, _ := Decode(body)
		if first == nil {
			return
		}
		if second, err := Decode(first.Encode()); err != nil || !bytes.Equal(second.Encode(), first.Encode()) {
			t.Fatalf("%+v came back as %+v, %v", first, second, err)
		}
	})
}

func TestATokenIsDue30SecondsEarlyOrAtHalfItsLife(t *testing.T) {
	issued := time.Unix(1_000_000, 0)
	for life, want := range map[time.Duration]time.Duration{time.Hour: time.Hour - 30*time.Second, 10 * time.Second: 5 * time.Second} {
		g := Grant{Token: oauth.Token{Access: "a", Refresh: "r", Issued: issued, Expires: issued.Add(life)}}
		if g.Due(issued.Add(want-1)) || !g.Due(issued.Add(want)) {
			t.Errorf("a token of %v is not first due after %v", life, want)
		}
	}
	if g := (Grant{Token: oauth.Token{Access: "a", Issued: issued}}); g.Due(issued.AddDate(10, 0, 0)) {
		t.Error("a token with no expiry and no refresh token is due")
	}
}

func TestAnAddressThatUserinfoVerifiedStaysVerifiedUntilItChanges(t *testing.T) {
	for address, want := range map[string]bool{"Ann@example.com": true, "eve@example.com": false} {
		before := Grant{Account: oauth.Identity{Email: "ann@example.com", EmailVerified: true}}
		g := before
		if g.takeClaims(&before, "", oauth.Identity{Email: address}); g.Account.EmailVerified != want {
			t.Errorf("after an ID token with %s: %+v", address, g.Account)
		}
	}
}

func TestAnAssumptionDoesNotOverruleWhatWasSaidOfAnAddress(t *testing.T) {
	assumed := oauth.Identity{Email: "ann@example.com", EmailVerified: true, EmailAssumed: true}
	denied := oauth.Identity{Email: "ann@example.com"}
	for _, c := range []struct {
		before, idToken, userinfo oauth.Identity
		want                      bool
	}{
		{denied, assumed, assumed, false},
		{assumed, denied, assumed, false},
		{assumed, assumed, denied, false},
		{assumed, assumed, assumed, true},
		{oauth.Identity{Email: "old@example.com"}, assumed, assumed, true},
	} {
		before := Grant{Account: c.before}
		g, r := before, renewal{account: c.idToken}
		r.fillFrom(new(oauth.Provider), c.userinfo)
		if r.applyToSession(&g, &before, time.Now()); g.Account.EmailVerified != c.want {
			t.Errorf("%+v gives %+v", c, g.Account)
		}
	}
}

func TestARequiredExtensionThatWeLackIsAnOutage(t *testing.T) {
	g := fullGrant()
	g.Extensions[0].Required = true
	if _, err := Decode(g.Encode()); !errors.Is(err, record.ErrLaterFormat) {
		t.Errorf("got %v", err)
	}
}
