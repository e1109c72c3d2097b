package dynamoenvelope

import (
	"bytes"
	"context"
	"encoding/json"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/kms"
	"github.com/aws/aws-sdk-go-v2/service/kms/types"

	"github.com/coatcheck/coatcheck/legacy/internal/legacytest"
)

type fakeKMS struct {
	key []byte
	err error
}

func (k fakeKMS) Decrypt(context.Context, *kms.DecryptInput, ...func(*kms.Options)) (*kms.DecryptOutput, error) {
	return &kms.DecryptOutput{Plaintext: bytes.Clone(k.key)}, k.err
}

func TestSamples(t *testing.T) {
	for _, sample := range legacytest.Samples(t, format) {
		keys := fakeKMS{key: sample.DataKey}
		if sample.DataKey == nil {
			keys.err = &types.InvalidCiphertextException{}
		}
		session, err := Open(t.Context(), keys, []byte(sample.Value))
		sample.Check(t, session.Data, err)
	}
}

func TestDisabledKeyIsNotTheItemsFault(t *testing.T) {
	for _, sample := range legacytest.Samples(t, format) {
		want, ok := map[string]string{"ok": "outage", "expired": "expired"}[sample.Want]
		_, err := Open(t.Context(), fakeKMS{err: &types.DisabledException{}}, []byte(sample.Value))
		if ok && legacytest.Verdict(err) != want {
			t.Errorf("%s: got %v, want %s", sample.Name, err, want)
		}
	}
}

func FuzzOpen(f *testing.F) {
	for _, sample := range legacytest.Samples(f, format) {
		f.Add([]byte(sample.Value), sample.DataKey)
	}
	f.Fuzz(func(t *testing.T, item, key []byte) {
		session, err := Open(t.Context(), fakeKMS{key: key}, item)
		if legacytest.Verdict(err) == "outage" || err == nil && !json.Valid(session.Data) {
			t.Errorf("got %s, %v", session.Data, err)
		}
	})
}
