package oauth

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
)

// keysPause is the least time between fetches of a key set. Anyone can send a
// logout token, and each that we cannot verify is a reason to fetch.
const keysPause = 3 * time.Second

// A keySet is a provider's signing keys, fetched again when none of them fits
// a token (OpenID Connect Core 1.0, section 10.1.1).
//
// Only a fetch that began after a token arrived can prove it forged: an earlier
// one may have missed a rotation. So such a token waits for the next fetch.
type keySet struct {
	provider *Provider
	url      string
	// known is the result of the last fetch that worked, or nil.
	known    atomic.Pointer[oidc.StaticKeySet]
	document sharedDocument[*oidc.StaticKeySet]
}

// verify returns a token's payload. Both results are nil for a forgery.
func (k *keySet) verify(ctx context.Context, jwt string) ([]byte, *Error) {
	earlier := k.document.latest()
	if payload := signedPayload(ctx, k.known.Load(), jwt); payload != nil {
		return payload, nil
	}
	for {
		f := k.document.join(ctx, keysPause, k.fetch)
		if failure := k.document.wait(ctx, f.done); failure != nil {
			return nil, failure
		}
		if payload := signedPayload(ctx, f.value, jwt); payload != nil {
			return payload, nil
		}
		if f != earlier {
			return nil, keysFailure(f.err)
		}
		if failure := k.document.waitOutPause(ctx, f); failure != nil {
			return nil, failure
		}
	}
}

// signedPayload returns nil unless one of keys signed the token.
func signedPayload(ctx context.Context, keys *oidc.StaticKeySet, jwt string) []byte {
	if keys == nil {
		return nil
	}
	payload, err := keys.VerifySignature(ctx, jwt)
	if err != nil {
		return nil
	}
	return payload
}

// keysFailure returns a failed fetch's error for one of those who share it.
func keysFailure(err error) *Error {
	if err == nil {
		return nil
	}
	shared, ok := errors.AsType[*Error](err)
	if !ok {
		return networkFailure(err)
	}
	failure := *shared
	failure.detail = "cannot get the key set: " + shared.detail
	return &failure
}

// FetchKeys shows whether an issuer's signing keys can be read.
func (p *Provider) FetchKeys(ctx context.Context) error {
	s, err := p.server(ctx)
	if err != nil || s.keys == nil {
		return err
	}
	_, err = s.keys.fetch(ctx)
	return err
}

func (k *keySet) fetch(ctx context.Context) (keys *oidc.StaticKeySet, err error) {
	err = k.provider.call(ctx, request{op: opKeys, method: http.MethodGet, url: k.url}, func(r reply) (failure *Error) {
		keys, failure = readKeys(r)
		return failure
	})
	if err != nil {
		return nil, err
	}
	k.known.Store(keys)
	return keys, nil
}

func readKeys(r reply) (*oidc.StaticKeySet, *Error) {
	if failure := r.outage(); failure != nil {
		return nil, failure
	}
	var set struct {
		Keys []json.RawMessage `json:"keys"`
	}
	if !r.ok() || json.Unmarshal(r.body, &set) != nil {
		return nil, badReply("the reply is not a key set")
	}
	keys := new(oidc.StaticKeySet)
	for _, key := range PublicKeys(set.Keys) {
		keys.PublicKeys = append(keys.PublicKeys, key.Key)
	}
	if len(keys.PublicKeys) == 0 {
		return nil, badReply("the reply has no public key that we can read")
	}
	return keys, nil
}
