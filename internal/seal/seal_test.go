package seal

import (
	"bytes"
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"testing"
)

var (
	testRoot = [KeySize]byte{1, 2, 3}
	here     = Place{"group", "name"}
	message  = []byte("a message")
)

func ringOf(root [KeySize]byte) *Ring {
	keys := []*Key{NewKey(root)}
	return NewRing(func() ([]*Key, error) { return keys, nil })
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// This follows docs/formats.md with the standard library alone.
func TestASealedValueIsWhatTheManualSays(t *testing.T) {
	sealed := must(ringOf(testRoot).Seal(Records, here, message))
	header, salt := sealed[:33], sealed[9:33]
	id := must(hkdf.Key(sha256.New, testRoot[:], nil, "coatcheck v1 key id", 8))
	mac := hmac.New(sha256.New, must(hkdf.Key(sha256.New, testRoot[:], nil, "coatcheck v1 records", 32)))
	mac.Write(salt)
	gcm := must(cipher.NewGCM(must(aes.NewCipher(mac.Sum(nil)))))
	plain, err := gcm.Open(nil, make([]byte, 12), sealed[33:], []byte(string(header)+"group/name"))
	if err != nil || !bytes.Equal(plain, message) || header[0] != 1 || !bytes.Equal(header[1:9], id) {
		t.Errorf("header %x gives %q, %v", header, plain, err)
	}
}

func TestEachValueHasAKeyOfItsOwn(t *testing.T) {
	r := ringOf(testRoot)
	if a, b := must(r.Seal(Records, here, message)), must(r.Seal(Records, here, message)); bytes.Equal(a[rootHeaderSize:], b[rootHeaderSize:]) {
		t.Error("two ciphertexts are the same")
	}
}

func TestAValueOpensOnlyForItsPurposeAndPlace(t *testing.T) {
	r := ringOf(testRoot)
	sealed := must(r.Seal(Records, here, message))
	for name, c := range map[string]struct {
		ring    *Ring
		purpose Purpose
		at      Place
		want    error
	}{
		"as made":         {r, Records, here, nil},
		"as a cookie":     {r, Cookies, here, ErrCorrupt},
		"at another name": {r, Records, Place{"group", "other"}, ErrCorrupt},
		"split otherwise": {r, Records, Place{"groupn", "ame"}, ErrCorrupt},
		"by another key":  {ringOf([KeySize]byte{9}), Records, here, ErrUnknownKey},
	} {
		if _, err := c.ring.Open(c.purpose, c.at, sealed); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

// keyService wraps a data key by putting the record's name after it.
type keyService struct {
	made  byte
	given [][]byte
	err   error
}

func (s *keyService) NewDataKey(ctx context.Context, record string) (key, wrapped []byte, err error) {
	s.made++
	wrapped = append(bytes.Repeat([]byte{s.made}, KeySize), record...)
	key, err = s.UnwrapDataKey(ctx, record, wrapped)
	return key, wrapped, err
}

func (s *keyService) UnwrapDataKey(_ context.Context, record string, wrapped []byte) ([]byte, error) {
	key, ok := bytes.CutSuffix(bytes.Clone(wrapped), []byte(record))
	if !ok {
		return nil, errors.New("refused")
	}
	s.given = append(s.given[max(0, len(s.given)-9):], key)
	return key, s.err
}

func TestStrictMode(t *testing.T) {
	service := new(keyService)
	r, ctx := ringOf(testRoot).WithDataKeys(service, true), t.Context()
	first := must(r.SealRecord(ctx, here, nil, message))
	second := must(r.SealRecord(ctx, here, must(ParseHeader(first)).DataKey, message))
	if got := must(r.OpenRecord(ctx, here, second)); !bytes.Equal(got, message) || service.made != 1 {
		t.Errorf("got %q, with %d data keys made", got, service.made)
	}
	for _, key := range service.given {
		if !bytes.Equal(key, make([]byte, KeySize)) {
			t.Error("a data key was not wiped")
		}
	}
	if _, err := ringOf(testRoot).OpenRecord(ctx, here, first); !errors.Is(err, ErrUnknownKey) {
		t.Errorf("without the service: %v", err)
	}
	service.err = errors.New("throttled")
	if _, err := r.OpenRecord(ctx, here, first); err == nil || errors.Is(err, ErrCorrupt) {
		t.Errorf("with the service failing: %v", err)
	}
}

// FuzzOpenRecord changes a sealed record, which then must not open.
func FuzzOpenRecord(f *testing.F) {
	r := ringOf(testRoot).WithDataKeys(new(keyService), true)
	records := [][]byte{must(r.Seal(Records, here, message)), must(r.SealRecord(f.Context(), here, nil, message))}
	f.Add([]byte{}, uint8(0))
	f.Add([]byte{3, 0xff, 0xff}, uint8(7))
	f.Fuzz(func(t *testing.T, change []byte, cut uint8) {
		for _, sealed := range records {
			changed := bytes.Clone(sealed)
			for i, c := range change {
				if i == len(changed) {
					changed = append(changed, 0)
				}
				changed[i] ^= c
			}
			changed = changed[:max(0, len(changed)-int(cut))]
			if _, err := r.OpenRecord(t.Context(), here, changed); (err == nil) != bytes.Equal(changed, sealed) {
				t.Fatalf("%x gives %v", changed, err)
			}
		}
	})
}
