// Package convert is the logic behind "coatcheck legacy", and the gateway's
// adoption of old sessions. It turns settings into the readers under legacy.
package convert

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/service/kms"
	"github.com/redis/go-redis/v9"

	"github.com/coatcheck/coatcheck/internal/storeurl"
	"github.com/coatcheck/coatcheck/internal/storeurl/dynamourl"
	"github.com/coatcheck/coatcheck/internal/storeurl/redisurl"
	"github.com/coatcheck/coatcheck/legacy/connectsession"
	"github.com/coatcheck/coatcheck/legacy/dynamoenvelope"
	"github.com/coatcheck/coatcheck/legacy/scs"
	"github.com/coatcheck/coatcheck/legacy/signedcookie"
	"github.com/coatcheck/coatcheck/secret"
)

const (
	signedCookie   = "signed-cookie"
	connectSession = "connect-session"
	dynamoEnvelope = "dynamo-envelope"
	redisToken     = "redis-token"
	galetteCookie  = "galette"
	scsSession     = "scs"
)

// formats lists the formats' names.
func formats() []string {
	return []string{signedCookie, connectSession, dynamoEnvelope, redisToken, galetteCookie, scsSession}
}

// A Source is an old system.
type Source struct {
	Format string
	// Secrets are tried in order. scs has none.
	Secrets []secret.String
	// From is where its records are: a Redis URL, or dynamodb://TABLE.
	From string
	// KeyPrefix starts its Redis keys. Empty means the format's default.
	KeyPrefix string
	// HashedTokens is scs's HashTokenInStore.
	HashedTokens bool
}

// ParseSecrets reads secrets, one a line. Spaces can be part of one, so they stay.
func ParseSecrets(text string) []secret.String {
	var secrets []secret.String
	for line := range strings.Lines(strings.TrimPrefix(text, "\uFEFF")) {
		if strings.TrimSpace(line) != "" {
			secrets = append(secrets, secret.String(strings.TrimRight(line, "\r\n")))
		}
	}
	return secrets
}

func (s Source) checkFormat() error {
	if !slices.Contains(formats(), s.Format) {
		return fmt.Errorf("unknown format %q: use one of %s", s.Format, strings.Join(formats(), ", "))
	}
	return nil
}

func (s Source) checkSecrets() error {
	if len(s.Secrets) == 0 && s.Format != scsSession {
		return fmt.Errorf("%s needs the old system's secrets: set COATCHECK_LEGACY_SECRETS, one a line", s.Format)
	}
	return nil
}

// records are the clients of a source whose cookies point at records. Those that
// the format does not use are nil.
type records struct {
	Source
	redis  redis.UniversalClient
	dynamo dynamoenvelope.Config
	close  func()
}

// open makes the clients, which connect when they are first used.
func (s Source) open(ctx context.Context) (*records, error) {
	if err := s.checkSecrets(); err != nil {
		return nil, err
	}
	if s.From == "" {
		return nil, fmt.Errorf("%s keeps its records in a store: give that store's URL as \"from\"", s.Format)
	}
	r := &records{Source: s}
	connect := r.openRedis
	if s.Format == dynamoEnvelope {
		connect = func() error { return r.openDynamo(ctx) }
	}
	if err := connect(); err != nil {
		return nil, fmt.Errorf("the old store %s: %w", storeurl.Mask(s.From), err)
	}
	return r, nil
}

func (r *records) openRedis() error {
	c, err := redisurl.Parse(r.From)
	if err != nil {
		return err
	}
	if c.Prefix != "" {
		return errors.New("give the prefix as the key prefix, not in the URL")
	}
	r.redis = c.NewClient()
	r.close = func() { _ = r.redis.Close() } // it has only read
	return nil
}

func (r *records) openDynamo(ctx context.Context) error {
	c, err := dynamourl.Parse(r.From)
	if err != nil {
		return err
	}
	keys, err := newKMS(ctx, c.Region)
	if err != nil {
		return err
	}
	client, closeIdle, err := c.NewClient(ctx)
	r.dynamo, r.close = dynamoenvelope.Config{Secrets: r.Secrets, Table: c.Table, DynamoDB: client, KMS: keys}, closeIdle
	return err
}

func newKMS(ctx context.Context, region string) (*kms.Client, error) {
	aws, err := config.LoadDefaultConfig(ctx, config.WithRegion(region))
	if err != nil {
		return nil, fmt.Errorf("read the AWS configuration: %w", err)
	}
	return kms.NewFromConfig(aws), nil
}

func (r *records) signedCookie() signedcookie.Config {
	return signedcookie.Config{Secrets: r.Secrets, Redis: r.redis, KeyPrefix: r.KeyPrefix}
}

func (r *records) connectSession() connectsession.Config {
	return connectsession.Config{Secrets: r.Secrets, Redis: r.redis, KeyPrefix: r.KeyPrefix}
}

func (r *records) scs() scs.Config {
	return scs.Config{Store: scsRedis{r.redis, cmp.Or(r.KeyPrefix, "scs:session:")}, HashTokenInStore: r.HashedTokens}
}

// scsRedis reads what scs's redisstore and goredisstore write.
type scsRedis struct {
	client redis.UniversalClient
	prefix string
}

func (s scsRedis) Find(token string) ([]byte, bool, error) {
	return s.FindCtx(context.Background(), token)
}

func (s scsRedis) FindCtx(ctx context.Context, token string) ([]byte, bool, error) {
	record, err := s.client.Get(ctx, s.prefix+token).Bytes()
	if errors.Is(err, redis.Nil) {
		return nil, false, nil
	}
	return record, err == nil, err
}
