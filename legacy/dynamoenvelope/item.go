package dynamoenvelope

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/dynamodb/types"
	"github.com/aws/aws-sdk-go-v2/service/kms"
	kmstypes "github.com/aws/aws-sdk-go-v2/service/kms/types"

	"github.com/coatcheck/coatcheck/legacy"
)

const (
	keySize, ivSize, tagSize = 32, 12, 16
	// lastTTL is the end of the year 9999.
	lastTTL = 253402300799
)

// An item is the attributes that we read.
type item struct {
	SessionID     string      `json:"sessionId"`
	EncryptedKey  string      `json:"encryptedKey"`
	IV            string      `json:"iv"`
	EncryptedData string      `json:"encryptedData"`
	AuthTag       string      `json:"authTag"`
	TTL           json.Number `json:"ttl"`
}

// Open decrypts one item, given as plain JSON with no type wrappers. It needs no
// cookie, so it also reads the table's other items, whose ids begin with TOKEN#.
// For a bad item the error is [legacy.ErrInvalid] or [legacy.ErrExpired].
func Open(ctx context.Context, keys KMS, itemJSON []byte) (legacy.Session, error) {
	var it item
	if json.Unmarshal(itemJSON, &it) != nil {
		return legacy.Session{}, fmt.Errorf("%w: the item is not plain JSON (remove wrappers such as {\"S\": …})", legacy.ErrInvalid)
	}
	return it.open(ctx, keys)
}

func fromAttributes(attributes map[string]types.AttributeValue) item {
	text := func(name string) string {
		switch value := attributes[name].(type) {
		case *types.AttributeValueMemberS:
			return value.Value
		case *types.AttributeValueMemberN:
			return value.Value
		}
		return ""
	}
	return item{
		SessionID: text("sessionId"), EncryptedKey: text("encryptedKey"), IV: text("iv"),
		EncryptedData: text("encryptedData"), AuthTag: text("authTag"), TTL: json.Number(text("ttl")),
	}
}

func (it item) open(ctx context.Context, keys KMS) (legacy.Session, error) {
	ttl, err := it.TTL.Float64()
	if err != nil {
		return legacy.Session{}, fmt.Errorf("%w: the item has no ttl", legacy.ErrInvalid)
	}
	// DynamoDB can keep an expired item for days.
	expires := time.Unix(int64(min(max(ttl, 0), lastTTL)), 0)
	if !expires.After(time.Now()) {
		return legacy.Session{}, fmt.Errorf("%w: the item's ttl has passed", legacy.ErrExpired)
	}

	wrapped, iv, data, tag := decode(it.EncryptedKey), decode(it.IV), decode(it.EncryptedData), decode(it.AuthTag)
	if len(wrapped) == 0 || len(iv) != ivSize || len(data) == 0 || len(tag) != tagSize {
		return legacy.Session{}, fmt.Errorf("%w: encryptedKey, iv, encryptedData or authTag is missing or malformed", legacy.ErrInvalid)
	}
	aead, err := unwrap(ctx, keys, wrapped)
	if err != nil {
		return legacy.Session{}, err
	}
	plain, err := aead.Open(nil, iv, append(data, tag...), nil)
	if err != nil || !json.Valid(plain) {
		return legacy.Session{}, fmt.Errorf("%w: the item does not decrypt to JSON under its data key", legacy.ErrInvalid)
	}
	return legacy.Session{ID: it.SessionID, Data: plain, Expires: expires}, nil
}

// decode returns nil for bad base64.
func decode(text string) []byte {
	data, err := base64.StdEncoding.DecodeString(text)
	if err != nil {
		return nil
	}
	return data
}

// unwrap blames the item only when KMS does. A disabled key, or a missing
// permission, is an outage.
func unwrap(ctx context.Context, keys KMS, wrapped []byte) (cipher.AEAD, error) {
	out, err := keys.Decrypt(ctx, &kms.DecryptInput{CiphertextBlob: wrapped})
	if _, bad := errors.AsType[*kmstypes.InvalidCiphertextException](err); bad {
		return nil, fmt.Errorf("%w: KMS rejects the item's encryptedKey", legacy.ErrInvalid)
	}
	if err != nil {
		return nil, fmt.Errorf("asking KMS for the item's data key: %w", err)
	}
	defer clear(out.Plaintext)
	block, err := aes.NewCipher(out.Plaintext)
	if err != nil || len(out.Plaintext) != keySize {
		return nil, fmt.Errorf("%w: the item's data key is not %d bytes", legacy.ErrInvalid, keySize)
	}
	return cipher.NewGCM(block)
}
