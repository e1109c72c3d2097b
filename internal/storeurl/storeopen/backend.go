// Package storeopen opens the store that a URL names, for the binary.
//
//	sqlite:PATH
//	memory:
//	redis://…  rediss://…
//	postgres://…  postgresql://…
//	mysql://…
//	dynamodb://TABLE
package storeopen

import (
	"context"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/redis/go-redis/v9/logging"

	"github.com/coatcheck/coatcheck/internal/storeurl"
	"github.com/coatcheck/coatcheck/store"
	"github.com/coatcheck/coatcheck/store/dynamostore"
	"github.com/coatcheck/coatcheck/store/memstore"
	"github.com/coatcheck/coatcheck/store/mysqlstore"
	"github.com/coatcheck/coatcheck/store/pgstore"
	"github.com/coatcheck/coatcheck/store/redisstore"
	"github.com/coatcheck/coatcheck/store/sqlitestore"
)

const (
	openTimeout = 15 * time.Second
	initTimeout = 5 * time.Minute
)

// go-redis has one logger a process, which writes a line for each failed dial.
// The same errors reach us, and are logged with a limit.
func init() { logging.Disable() }

// A Store is an open back end.
type Store interface {
	store.Store
	io.Closer
}

// Open opens the store at url, and checks that it answers. The context covers
// only the opening. An error never has the URL's password.
func Open(ctx context.Context, url string) (Store, error) {
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	switch Scheme(url) {
	case "memory":
		return memory{memstore.New()}, nil
	case "sqlite":
		return opened(sqlitestore.Open(ctx, SQLitePath(url)))
	case "redis", "rediss":
		return opened(redisstore.Open(ctx, url))
	case "postgres", "postgresql":
		return opened(pgstore.Open(ctx, url))
	case "mysql":
		return opened(mysqlstore.Open(ctx, url))
	case "dynamodb":
		return opened(dynamostore.Open(ctx, url))
	}
	return nil, fmt.Errorf("unknown store %q: use sqlite:PATH, memory:, redis://, rediss://, postgres://, mysql:// or dynamodb://TABLE", Mask(url))
}

// Init makes what the store at url needs, and checks that it opens. It is safe to run again.
func Init(ctx context.Context, url string) error {
	ctx, cancel := context.WithTimeout(ctx, initTimeout)
	defer cancel()
	switch Scheme(url) {
	case "postgres", "postgresql":
		return pgstore.Init(ctx, url)
	case "mysql":
		return mysqlstore.Init(ctx, url)
	case "dynamodb":
		return dynamostore.Init(ctx, url)
	}
	s, err := Open(ctx, url)
	if err != nil {
		return err
	}
	return s.Close()
}

// Mask returns url with its passwords hidden, even if it is malformed.
func Mask(url string) string { return storeurl.Mask(url) }

// Scheme returns what precedes the first colon, or "" if there is none.
func Scheme(url string) string {
	scheme, rest, ok := strings.Cut(url, ":")
	isOddMemory := scheme == "memory" && strings.Trim(rest, "/") != ""
	if !ok || isOddMemory {
		return ""
	}
	return scheme
}

// SQLitePath takes the path as it is written, with no escapes or parameters.
func SQLitePath(url string) string {
	return strings.TrimPrefix(strings.TrimPrefix(url, "sqlite:"), "//")
}

// opened keeps a nil pointer from becoming a Store that is not nil.
func opened(s Store, err error) (Store, error) {
	if err != nil {
		return nil, err
	}
	return s, nil
}

type memory struct{ *memstore.Store }

func (memory) Close() error { return nil }
