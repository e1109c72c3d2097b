package mcp

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
	"encoding/binary"
	"hash/crc32"
	"strings"

	"github.com/coatcheck/coatcheck/internal/record/binfields"
)

// A registration is all that a client told us, and its id is that, encoded. So
// nothing is stored, and nothing expires. The id is not signed, and so outlives
// every key: whoever makes one up has only what they could have registered.
//
// This file owns its format: a version, the fields in this order, and a CRC-32.
type registration struct {
	// nonce tells apart two clients that register alike.
	nonce string
	name  string
	// secretHash is nil for a client with no secret.
	secretHash []byte
	redirects  []redirectHash
}

const (
	registrationPrefix = "ccid_"
	registrationFormat = 1
)

func (r *registration) id() string {
	var w binfields.Writer
	w.Int(registrationFormat)
	w.Text(r.nonce)
	w.Text(r.name)
	w.Bytes(r.secretHash)
	w.Int(int64(len(r.redirects)))
	for _, hash := range r.redirects {
		w.Bytes(hash[:])
	}
	return registrationPrefix + base64.RawURLEncoding.EncodeToString(binary.BigEndian.AppendUint32(w, crc32.ChecksumIEEE(w)))
}

var errUnknownClient = refuse(invalidClient, "its client_id is not one that was registered here")

func parseRegistration(id string) (*registration, error) {
	body, err := base64.RawURLEncoding.DecodeString(strings.TrimPrefix(id, registrationPrefix))
	if err != nil || len(body) < crc32.Size {
		return nil, errUnknownClient
	}
	in := binfields.NewReader(body[:len(body)-crc32.Size])
	in.Int()
	r := &registration{nonce: in.Text(), name: in.Text(), secretHash: in.Bytes()}
	r.redirects = make([]redirectHash, in.Count())
	for i := range r.redirects {
		copy(r.redirects[i][:], in.Bytes())
	}
	// This checks the version, the checksum, and that the id has no second spelling.
	if r.id() != id {
		return nil, errUnknownClient
	}
	r.name = cleanName(r.name, unnamed)
	return r, nil
}

const unnamed = "Unnamed client"

func hashSecret(secret string) []byte {
	hash := sha256.Sum256([]byte(secret))
	return hash[:]
}

func (r *registration) hasSecret() bool { return r.secretHash != nil }

func (r *registration) isSecret(secret string) bool {
	return subtle.ConstantTimeCompare(r.secretHash, hashSecret(secret)) == 1
}
