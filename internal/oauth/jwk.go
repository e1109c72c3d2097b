package oauth

import (
	"encoding/base64"
	"encoding/json"

	"github.com/go-jose/go-jose/v4"
)

// PublicKeys reads the members of a key set. RFC 7517, section 5, has us skip those that we do not understand.
func PublicKeys(members []json.RawMessage) (keys []jose.JSONWebKey) {
	for _, member := range members {
		var key jose.JSONWebKey
		if json.Unmarshal(withWholeCoordinates(member), &key) == nil && key.IsPublic() {
			keys = append(keys, key)
		}
	}
	return keys
}

// withWholeCoordinates puts back the leading zeros of an elliptic key's x and y. RFC 7518, section 6.2.1.2,
// demands them, but Gitea leaves them out, which shows in one P-256 key of 128, and in most P-521 keys.
func withWholeCoordinates(member []byte) []byte {
	var fields map[string]any
	if json.Unmarshal(member, &fields) != nil {
		return member
	}
	curve, _ := fields["crv"].(string)
	size := map[string]int{"P-256": 32, "P-384": 48, "P-521": 66}[curve]
	for _, name := range []string{"x", "y"} {
		text, _ := fields[name].(string)
		if value, err := base64.RawURLEncoding.DecodeString(text); err == nil && len(value) < size {
			fields[name] = base64.RawURLEncoding.EncodeToString(append(make([]byte, size-len(value)), value...))
		}
	}
	whole, _ := json.Marshal(fields) // it has just been read from JSON
	return whole
}
