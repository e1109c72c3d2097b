package provider_test

import (
	"errors"
	"net/http"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/provider"
	"github.com/coatcheck/coatcheck/provider/providertest"
	"github.com/coatcheck/coatcheck/store/memstore"
	"github.com/coatcheck/coatcheck/vault"
)

func TestAFailureIsAnErrorWhereverItSurfaces(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	idp := providertest.New(providertest.Options{InMemory: true})
	defer idp.Close()
	idp.Intercept(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { w.WriteHeader(http.StatusBadGateway) })
	p, err := provider.New(idp.Config("acme"))
	must(err)
	keys, err := keyring.Parse(keyring.Generate().Reveal())
	must(err)
	v, err := vault.New(vault.Config{Store: memstore.New(), Keys: keys, Providers: []*provider.Provider{p}})
	must(err)
	defer func() { must(v.Close(t.Context())) }()
	must(v.Put(t.Context(), "ada", "acme", vault.Grant{Token: provider.Token{Access: "a", Refresh: "r", Expires: time.Unix(1, 0)}}))

	_, direct := p.Refresh(t.Context(), "r")
	_, wrapped := v.Token(t.Context(), "ada", "acme")
	for _, err := range []error{direct, wrapped} {
		if failure, ok := errors.AsType[*provider.Error](err); !ok || failure.Reason != "server_error" {
			t.Errorf("%v is no provider.Error for a server's error", err)
		}
	}
}
