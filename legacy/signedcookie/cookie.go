package signedcookie

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"net/url"
	"strings"

	"github.com/coatcheck/coatcheck/legacy"
	"github.com/coatcheck/coatcheck/secret"
)

const (
	guest = "0"
	// The lengths of a signature, in hex digits.
	shortSignature, fullSignature = 32, 64
)

// A cookie is what a good signature vouches for.
type cookie struct{ user, session string }

func unsign(value string, secrets []secret.String) (cookie, error) {
	payload, signature, ok := split(value)
	if !ok {
		return cookie{}, fmt.Errorf("%w: the cookie is not base64 of PAYLOAD.SIGNATURE", legacy.ErrInvalid)
	}
	if !isSigned(payload, signature, secrets) {
		return cookie{}, fmt.Errorf("%w: no secret gives the cookie's signature", legacy.ErrInvalid)
	}
	user, session, hasUser := strings.Cut(payload, ".")
	if !hasUser && len(signature) == fullSignature {
		user, session = guest, payload
	}
	if !isDigits(user) || !isUUID(session) {
		return cookie{}, fmt.Errorf("%w: the signed text is not USERID.SESSIONID", legacy.ErrInvalid)
	}
	return cookie{user, session}, nil
}

func split(value string) (payload, signature string, ok bool) {
	encoded, err := url.PathUnescape(value)
	if err != nil {
		return "", "", false
	}
	text, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(encoded, "="))
	dot := strings.LastIndexByte(string(text), '.')
	if err != nil || dot < 0 {
		return "", "", false
	}
	payload, signature = string(text[:dot]), string(text[dot+1:])
	return payload, signature, len(signature) == shortSignature || len(signature) == fullSignature
}

func isSigned(payload, signature string, secrets []secret.String) bool {
	for _, key := range secrets {
		mac := hmac.New(sha256.New, []byte(key))
		mac.Write([]byte(payload))
		if hmac.Equal([]byte(signature), hex.AppendEncode(nil, mac.Sum(nil))[:len(signature)]) {
			return true
		}
	}
	return false
}

func isDigits(s string) bool { return s != "" && strings.Trim(s, "0123456789") == "" }

func isUUID(s string) bool {
	return len(s) == 36 && strings.Count(s, "-") == 4 && strings.Trim(s, "0123456789abcdefABCDEF-") == ""
}
