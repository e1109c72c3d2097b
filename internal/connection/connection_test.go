package connection

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/secret"
)

func TestPutListDelete(t *testing.T) {
	inWorld(t, func(w *world) {
		ctx := w.Context()
		w.wantError("ada", ErrNotConnected)
		w.must(w.a.Put(ctx, "ada", "acme2", Grant{Token: oauth.Token{Access: "a", Scopes: []string{"read"}}}))
		token := w.connect("ada")
		list, err := w.b.List(ctx, "ada")
		if len(list) != 2 || list[0].Provider != "acme" || list[0].Account.Name != "Ada" || !list[0].TokenExpires.Equal(token.Expires) ||
			time.Until(list[0].Expires) != 100*day || list[1].Scopes[0] != "read" || !list[1].TokenExpires.IsZero() {
			w.Fatalf("got %+v, %v", list, err)
		}

		w.must(w.b.Delete(ctx, "ada", "acme"))
		w.wantError("ada", ErrNotConnected)
		w.wantState("ada", Connected) // the other
		if _, active := w.idp.Active(token.Access.Reveal()); active {
			w.Error("the token was not revoked")
		}
		if err := w.b.Delete(ctx, "ada", "acme"); !errors.Is(err, ErrNotConnected) {
			w.Errorf("deleting again: %v", err)
		}
		if err := w.b.Merge(ctx, "ada", "acme", func(g *Grant) { g.Token.Access = "a" }); !errors.Is(err, ErrNotConnected) {
			w.Errorf("merging into nothing: %v", err)
		}
		if w.count(event.Connected) != 2 || w.count(event.Disconnected) != 1 {
			w.Errorf("events: %+v", w.events)
		}
	})
}

func TestDeleteWorksWhileTheProviderIsDown(t *testing.T) {
	inWorld(t, func(w *world) {
		w.connect("ada")
		w.providerDown()
		w.must(w.a.Delete(w.Context(), "ada", "acme"))
		w.wantError("ada", ErrNotConnected)
	})
}

func TestBadInputChangesNothing(t *testing.T) {
	inWorld(t, func(w *world) {
		ctx, good := w.Context(), Grant{Token: oauth.Token{Access: "a"}}
		huge := secret.String(strings.Repeat("x", grant.MaxSize))
		w.connect("ada")
		for i, c := range []struct{ got, want error }{
			{w.a.Put(ctx, "ada", "other", good), ErrUnknownProvider},
			{w.a.Put(ctx, "", "acme", good), ErrInvalid},
			{w.a.Put(ctx, strings.Repeat("u", 513), "acme", good), ErrInvalid},
			{w.a.Put(ctx, "ada", "acme", Grant{}), ErrInvalid},
			{w.a.Put(ctx, "ada", "acme", Grant{Token: oauth.Token{Access: huge}}), ErrInvalid},
			{w.a.Merge(ctx, "ada", "acme", func(g *Grant) { g.Token.Access = huge }), ErrInvalid},
		} {
			if !errors.Is(c.got, c.want) {
				w.Errorf("case %d: got %v, want %v", i, c.got, c.want)
			}
		}
		w.working(w.b, "ada")
	})
}

func TestAwkwardUserIDsStayDistinct(t *testing.T) {
	inWorld(t, func(w *world) {
		users := []string{"a", "A", "a ", "a b", "a/b", "a%2Fb", "a:b", "a:t:acme", "*", "a*", "{a}", "é", "e\u0301", "用户", "a\x00", strings.Repeat("u", 512)}
		for _, user := range users {
			w.connect(user)
		}
		for _, user := range users {
			w.working(w.b, user)
			w.wantState(user, Connected)
			w.must(w.b.Delete(w.Context(), user, "acme"))
		}
	})
}

func TestConnectionLasts100DaysFromItsLastUse(t *testing.T) {
	inWorld(t, func(w *world) {
		w.connect("ada")
		for range 3 {
			time.Sleep(99 * day)
			w.working(w.b, "ada")
		}
		time.Sleep(99 * day)
		w.wantState("ada", Connected) // listing is not use
		time.Sleep(day)
		w.wantError("ada", ErrNotConnected)
	})
}

func TestPutKeepsTheRefreshTokenOnlyForTheSameAccount(t *testing.T) {
	for subject, want := range map[string]error{"ada": nil, "bob": ErrNeedsConsent} {
		inWorld(t, func(w *world) {
			w.connect("ada")
			w.must(w.b.Put(w.Context(), "ada", "acme", Grant{oauth.Token{Access: "a", Expires: time.Now()}, oauth.Identity{Subject: subject}}))
			w.wantError("ada", want)
		})
	}
}

func TestMergeKeepsAnExpiryWithItsToken(t *testing.T) {
	inWorld(t, func(w *world) {
		expires := time.Now().Add(5 * time.Hour)
		w.must(w.a.Put(w.Context(), "ada", "acme", Grant{Token: oauth.Token{Access: "a", Refresh: "r", Expires: expires}}))
		for i, c := range []struct {
			change func(*Grant)
			want   time.Duration
		}{
			{func(g *Grant) { g.Account.Name = "Ada" + g.Token.Refresh.Reveal() }, 5 * time.Hour},
			{func(g *Grant) { g.Token.Access, g.Token.Expires = "b", expires }, 5 * time.Hour},
			{func(g *Grant) { g.Token.Access = "c" }, time.Hour},
			{func(g *Grant) { g.Token.Expires = g.Token.Expires.Add(time.Hour) }, time.Hour + time.Hour},
		} {
			w.must(w.a.Merge(w.Context(), "ada", "acme", c.change))
			if g, err := w.b.Token(w.Context(), "ada", "acme"); time.Until(g.Token.Expires) != c.want || g.Account.Name != "Ada" {
				w.Errorf("step %d: got %+v, %v", i, g, err)
			}
		}
		if n := w.count(event.Connected); n != 5 {
			w.Errorf("%d of 5 writes were audited", n)
		}
	})
}

func TestMergeDuringARefreshLosesNothing(t *testing.T) {
	inWorld(t, func(w *world) {
		w.connect("ada")
		w.must(w.duringRefresh("ada", func() {
			w.must(w.b.Merge(w.Context(), "ada", "acme", func(g *Grant) {
				g.Account.Name, g.Token.Scopes, g.Token.Extra = "Countess", []string{"mine"}, map[string]string{"k": "v"}
			}))
		}))
		if g := w.working(w.b, "ada"); g.Account.Name != "Countess" || g.Token.Scopes[0] != "mine" || g.Token.Extra["k"] != "v" {
			w.Errorf("got %+v", g)
		}
		time.Sleep(time.Hour)
		w.working(w.b, "ada")
		w.wantRefreshes(2)
	})
}

func TestNewTokensDuringARefreshWin(t *testing.T) {
	for name, write := range map[string]func(*world, oauth.Token) error{
		"put": func(w *world, t oauth.Token) error { return w.b.Put(w.Context(), "ada", "acme", Grant{Token: t}) },
		"put an access token": func(w *world, t oauth.Token) error {
			return w.b.Put(w.Context(), "ada", "acme", Grant{oauth.Token{Access: t.Access}, oauth.Identity{Subject: "ada"}})
		},
		"merge": func(w *world, t oauth.Token) error {
			return w.b.Merge(w.Context(), "ada", "acme", func(g *Grant) { g.Token = t })
		},
		"merge an access token": func(w *world, t oauth.Token) error {
			return w.b.Merge(w.Context(), "ada", "acme", func(g *Grant) { g.Token.Access = t.Access })
		},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				w.connect("ada")
				var newer oauth.Token
				w.must(w.duringRefresh("ada", func() {
					newer = oauth.Token(w.idp.Issue("ada"))
					w.must(write(w, newer))
				}))
				if w.working(w.a, "ada").Token.Access != newer.Access {
					w.Error("the refresh overwrote the change")
				}
				time.Sleep(time.Hour)
				w.working(w.a, "ada")
			})
		})
	}
}

func TestDeleteDuringARefreshStaysDeleted(t *testing.T) {
	inWorld(t, func(w *world) {
		w.connect("ada")
		err := w.duringRefresh("ada", func() { w.must(w.b.Delete(w.Context(), "ada", "acme")) })
		if !errors.Is(err, ErrNotConnected) {
			w.Errorf("the refresher got %v", err)
		}
		w.wantError("ada", ErrNotConnected)
		if n := w.idp.Revocations(); n != 2 {
			w.Errorf("%d revocations, want the old token's and the rotated one's", n)
		}
	})
}

func TestImportReplacesOnlyAnOlderImport(t *testing.T) {
	inWorld(t, func(w *world) {
		wantStored := func(token oauth.Token, expires time.Time, want bool) {
			w.Helper()
			if got, err := w.a.Import(w.Context(), "ada", "acme", Grant{Token: token}, expires); got != want || err != nil {
				w.Fatalf("got %v, %v", got, err)
			}
		}
		older := oauth.Token(w.idp.Issue("ada"))
		time.Sleep(time.Minute)
		newer, until := oauth.Token(w.idp.Issue("ada")), time.Now().Add(day)
		wantStored(older, time.Now(), false)
		wantStored(older, until, true)
		wantStored(older, until, false)
		wantStored(newer, until, true)
		wantStored(older, until, false)
		time.Sleep(time.Hour)
		w.working(w.b, "ada")
		time.Sleep(time.Minute)
		wantStored(oauth.Token(w.idp.Issue("ada")), until, false)
	})
}

func TestDeleteWorksAfterTheProviderIsRemoved(t *testing.T) {
	inWorld(t, func(w *world) {
		w.connect("ada")
		without := w.config
		without.Providers = nil
		v := w.replica(without)
		w.must(v.Delete(w.Context(), "ada", "acme"))
		w.wantError("ada", ErrNotConnected)
		if err := v.Delete(w.Context(), "ada", "acme"); !errors.Is(err, ErrUnknownProvider) {
			t.Errorf("deleting it again: %v", err)
		}
	})
}
