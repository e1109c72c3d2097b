package signin

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/record"
)

// ErrInvalidScope means that a scope is not among the provider's OptionalScopes.
var ErrInvalidScope = errors.New("login: the provider's optional scopes do not include one that was asked for")

// moreScopes returns what a new consent asks for on top of the configured
// scopes: wanted, and those that the user's connection has already. The new
// grant replaces that connection, and must not be able to do less.
func (f *Flows) moreScopes(ctx context.Context, p *oauth.Provider, user, label string, wanted []string) (string, error) {
	scopes := strings.FieldsFunc(strings.Join(wanted, " "), func(r rune) bool { return r == ' ' || r == ',' })
	if i := slices.IndexFunc(scopes, func(scope string) bool { return !p.MayAskFor(scope) }); i >= 0 {
		return "", fmt.Errorf("%w: add %.60q to the optional_scopes of %s", ErrInvalidScope, scopes[i], p.Name())
	}
	if user != "" {
		accounts, err := f.config.Vault.Accounts(ctx, user, p.Name())
		if err != nil && !record.Unreadable(err) {
			return "", err
		}
		c, _ := connection.WithLabel(accounts, label)
		scopes = append(scopes, c.Scopes...)
	}
	scopes = slices.DeleteFunc(scopes, func(scope string) bool { return !p.IsOptional(scope) })
	slices.Sort(scopes)
	return strings.Join(slices.Compact(scopes), " "), nil
}
