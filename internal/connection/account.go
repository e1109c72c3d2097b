package connection

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"

	"github.com/coatcheck/coatcheck/internal/plaintext"
	"github.com/coatcheck/coatcheck/store"
)

// A user may have several accounts at one provider. The usual one has no label, and its record is named
// for the provider. Each other has a label, whose hash follows that name. The label itself is sealed, in the grant.

const (
	// MaxAccounts is for one user at one provider, besides the usual one.
	MaxAccounts = 20
	// MaxLabel is in characters.
	MaxLabel = 64

	labelSeparator = ":" // no provider's name has one
)

// These are the failures that only accounts have.
var (
	ErrInvalidLabel    = fmt.Errorf("%w: an account's label must be 1 to %d characters, on one line", ErrInvalid, MaxLabel)
	ErrTooManyAccounts = fmt.Errorf("%w: a user may have at most %d labelled accounts at one provider", ErrInvalid, MaxAccounts)
	// ErrOtherAccount is the [ErrNotConnected] of a caller who may use only an account that another has replaced.
	ErrOtherAccount = fmt.Errorf("%w, for the account that was chosen", ErrNotConnected)
)

// ParseLabel returns text as a label. Systems differ in whether é is one character or two, so it composes those.
func ParseLabel(text string) (string, error) {
	label, ok := plaintext.Line(norm.NFC.String(text), MaxLabel)
	if !ok {
		return "", ErrInvalidLabel
	}
	return label, nil
}

// SameLabel reports whether two labels name one account. Their letter case does not count.
func SameLabel(a, b string) bool { return strings.EqualFold(norm.NFC.String(a), norm.NFC.String(b)) }

// Account returns a vault whose methods for one connection are about the one with this label.
// "" is the usual one. The two share all else, so only one of them is to be closed.
func (v *Vault) Account(label string) *Vault {
	if label == v.label {
		return v
	}
	view := *v
	view.label = label
	return &view
}

// recordName returns that of the user's connection under v's label.
func (v *Vault) recordName(user, providerName string) (string, error) {
	if v.label == "" {
		return v.prefix + providerName, nil
	}
	label, err := ParseLabel(v.label)
	return v.prefix + providerName + labelSeparator + v.table.Hash("account", strings.Map(foldCase, label)+"\x00"+user), err
}

// foldCase returns the lowest of a letter's cases, so that two labels name one record exactly if
// [SameLabel] holds. Lowering would not do: σ and ς stay apart, and İ becomes i.
func foldCase(r rune) rune {
	lowest := r
	for other := unicode.SimpleFold(r); other != r; other = unicode.SimpleFold(other) {
		lowest = min(lowest, other)
	}
	return lowest
}

// ProviderIn returns the provider's name from what follows the prefix in the name of a connection's record.
func ProviderIn(name string) string {
	provider, _, _ := strings.Cut(name, labelSeparator)
	return provider
}

// checkRoom refuses one account too many. Writes that race can pass the limit by as many as they are.
func (v *Vault) checkRoom(ctx context.Context, s slot) error {
	if v.label == "" {
		return nil
	}
	keys, err := v.table.Keys(ctx, s.key.Group, v.prefix+s.provider.Name()+labelSeparator)
	if err == nil && len(keys) >= MaxAccounts && !slices.Contains(keys, s.key) {
		return ErrTooManyAccounts
	}
	return err
}

// Accounts returns the user's connections to one provider, the usual one first.
func (v *Vault) Accounts(ctx context.Context, user, providerName string) ([]Connection, error) {
	all, err := v.List(ctx, user)
	return slices.DeleteFunc(all, func(c Connection) bool { return c.Provider != providerName }), err
}

// WithLabel returns the one among a provider's accounts that has a label.
func WithLabel(accounts []Connection, label string) (Connection, bool) {
	i := slices.IndexFunc(accounts, func(c Connection) bool { return SameLabel(c.Label, label) })
	if i < 0 {
		return Connection{}, false
	}
	return accounts[i], true
}

// MayBeSame reports whether two subjects may be one account. A pasted key has none, nor has a token
// from a provider that does not say whose it is. There, all that we can go by is the label.
func MayBeSame(a, b string) bool { return a == "" || b == "" || a == b }

// DeleteAt is [Vault.Delete] for the record at key, which is one of the user's connections.
func (v *Vault) DeleteAt(ctx context.Context, user string, key store.Key) error {
	return v.deleteSlot(ctx, user, slot{table: v.table, key: key})
}
