package convert

import (
	"errors"
	"testing"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/operate"
	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/middleware"
	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/provider"
	"github.com/coatcheck/coatcheck/store/memstore"
	"github.com/coatcheck/coatcheck/vault"
)

func TestAnErasedUserIsNotImportedAgain(t *testing.T) {
	ctx, source, store, keys := t.Context(), testserver.Redis(t), memstore.New(), newKeys(t)
	oldTokens(t, source.URL, "token:", 4)
	sessions, err := coatcheck.New[struct{}](coatcheck.Config{Store: store, Keys: keys})
	must(t, err)
	p, err := provider.New(provider.Config{Name: "work", TokenURL: "http://127.0.0.1:1/never-called", ClientID: "app"})
	must(t, err)
	v, err := vault.New(vault.Config{Store: store, Keys: keys, Providers: []*provider.Provider{p}})
	must(t, err)
	o := importOptions(t, source.URL, "memory:")
	o.Vault = (*connection.Vault)(v)
	operator := &operate.Operator{Sessions: (*middleware.Manager)(sessions.Manager), Vault: o.Vault}

	var summary Summary
	for _, user := range []string{"0", "1"} { // the first is erased before any import
		_, err = operator.Erase(ctx, user)
		must(t, err)
		_, err = operator.Revoke(ctx, "2")
		must(t, err)
		summary, err = Import(ctx, o)
		must(t, err)
	}
	for user, want := range map[string]error{"0": vault.ErrNotConnected, "1": vault.ErrNotConnected, "2": nil, "3": nil} {
		if _, err := v.Token(ctx, user, "work"); !errors.Is(err, want) {
			t.Errorf("user %s: got %v, want %v", user, err, want)
		}
	}
	if summary != (Summary{Total: 4, Skipped: 2, Erased: 2}) {
		t.Errorf("got %+v", summary)
	}
}
