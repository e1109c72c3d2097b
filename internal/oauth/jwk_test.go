package oauth_test

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"testing"

	"github.com/coatcheck/coatcheck/internal/oauth"
)

func TestAKeyWithoutItsLeadingZerosIsRead(t *testing.T) {
	for _, curve := range []elliptic.Curve{elliptic.P256(), elliptic.P384(), elliptic.P521()} {
		for isShort := false; !isShort; {
			key, _ := ecdsa.GenerateKey(curve, rand.Reader)
			point, _ := key.PublicKey.Bytes()
			x, y := point[1:1+len(point)/2], point[1+len(point)/2:]
			isShort = x[0] == 0 || y[0] == 0
			encode := func(value []byte) string { return base64.RawURLEncoding.EncodeToString(bytes.TrimLeft(value, "\x00")) }
			member := func(x, y []byte) json.RawMessage {
				return fmt.Appendf(nil, `{"kty":"EC","crv":%q,"x":%q,"y":%q}`, curve.Params().Name, encode(x), encode(y))
			}
			got := oauth.PublicKeys([]json.RawMessage{[]byte("null"), []byte("[]"), member(x[:8], y), member(nil, nil), member(x, y)})
			if len(got) != 1 || !key.PublicKey.Equal(got[0].Key) {
				t.Fatalf("%s was read as %v", member(x, y), got)
			}
		}
	}
}
