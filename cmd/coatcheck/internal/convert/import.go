package convert

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/errgroup"

	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/legacy"
	"github.com/coatcheck/coatcheck/legacy/redistoken"
)

const (
	importWorkers = 32
	scanBatch     = 1000
	stepTimeout   = 30 * time.Second
	// giveUpAfter is how many records may fail before any has been read.
	giveUpAfter = 100
)

// errWrongKey means that an import could read no record at all.
var errWrongKey = errors.New(`the key is probably wrong: try it with "coatcheck legacy check"`)

// ImportOptions are the settings of "legacy import".
type ImportOptions struct {
	// Source's format must be redis-token. Its key prefix defaults to "token:".
	Source
	// Vault gets the tokens, and must have the provider. A dry run needs neither.
	Vault    *connection.Vault
	Provider string
	// UserPrefix goes before each old user id.
	UserPrefix string
	// DryRun reads and decrypts every record, and writes nothing.
	DryRun bool

	// Progress, if set, is called after each record, and Failure for each that
	// cannot be imported. No two calls overlap.
	Progress func(Summary)
	Failure  func(key string, err error)
}

// A Summary counts an import's records.
type Summary struct {
	// Total is how many keys there were at the start.
	Total int
	// Imported were written or, in a dry run, are fit to be.
	Imported int
	// Skipped were already in the vault, as they are or newer.
	Skipped int
	// Erased are those of users who were erased here.
	Erased int
	// Expired lapsed during the run.
	Expired int
	Failed  int
}

// Done returns how many records have been dealt with. While the source changes,
// it can end up beside Total.
func (s Summary) Done() int { return s.Imported + s.Skipped + s.Erased + s.Expired + s.Failed }

// Import copies tokens from Redis into the vault, in memory that does not grow
// with their number. It never writes to the source, and is safe to run again.
//
// A bad record is counted, and the rest go on. An error means that the run
// stopped, because a store failed or with [errWrongKey]; the summary says how
// far it got.
func Import(ctx context.Context, o ImportOptions) (Summary, error) {
	if o.Format != redisToken {
		return Summary{}, fmt.Errorf("cannot import %q: only redis-token moves in bulk, and sessions move on first sight", o.Format)
	}
	if !o.DryRun && (o.Vault == nil || o.Provider == "") {
		return Summary{}, errors.New("say which provider the tokens are from")
	}
	o.KeyPrefix = cmp.Or(o.KeyPrefix, "token:")
	source, err := o.open(ctx)
	if err != nil {
		return Summary{}, err
	}
	defer source.close()
	reader, err := redistoken.NewReader(o.Secrets...)
	if err != nil {
		return Summary{}, err
	}
	run := &importRun{ImportOptions: o, client: source.redis, reader: reader}
	err = run.copyAll(ctx)
	return run.summary, err
}

type importRun struct {
	ImportOptions
	client redis.UniversalClient
	reader *redistoken.Reader
	// keyWorks is set once any record has decrypted.
	keyWorks atomic.Bool

	mu      sync.Mutex // guards the rest, and is held for the callbacks
	summary Summary
	gaveUp  bool
}

func (r *importRun) copyAll(ctx context.Context) error {
	var total atomic.Int64
	if err := scan(ctx, r.client, r.KeyPrefix, func(string) { total.Add(1) }); err != nil {
		return err
	}
	r.summary.Total = int(total.Load())

	workers, working := errgroup.WithContext(ctx)
	workers.SetLimit(importWorkers) // which holds the scan back, too
	scanErr := scan(working, r.client, r.KeyPrefix, func(key string) {
		workers.Go(func() error {
			stored, err := r.copyOne(working, key)
			return r.count(key, stored, err)
		})
	})
	if err := cmp.Or(workers.Wait(), scanErr); err != nil {
		return err
	}
	if s := r.summary; s.Failed > 0 && !r.keyWorks.Load() {
		return fmt.Errorf("all %d records failed: %w", s.Failed, errWrongKey)
	}
	return nil
}

func (r *importRun) copyOne(ctx context.Context, key string) (stored bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	record, err := r.reader.Get(ctx, r.client, key)
	if err != nil {
		return false, err
	}
	r.keyWorks.Store(true)
	user := strings.TrimPrefix(key, r.KeyPrefix)
	grant, err := toGrant(user, record)
	if err != nil || r.DryRun {
		return err == nil, err
	}
	return r.Vault.Import(ctx, r.UserPrefix+user, r.Provider, grant, record.Expires)
}

func toGrant(user string, record redistoken.Record) (connection.Grant, error) {
	switch {
	// The cipher does not cover the key, so a record can be copied to another's.
	case user == "", record.UserID != "" && record.UserID != user:
		return connection.Grant{}, fmt.Errorf("%w: the record's user_sys_id is not the user in its key", legacy.ErrInvalid)
	case record.Access == "" && record.Refresh == "":
		return connection.Grant{}, fmt.Errorf("%w: the record has no token", legacy.ErrInvalid)
	}
	return connection.Grant{
		Token:   oauth.Token{Access: record.Access, Refresh: record.Refresh, Expires: record.AccessExpires},
		Account: oauth.Identity{Subject: user, Username: record.Username, Name: record.Name},
	}, nil
}

// count notes one record's outcome, and returns an error if the run must stop.
func (r *importRun) count(key string, stored bool, err error) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	s := &r.summary
	switch {
	case r.gaveUp && err != nil:
		return nil // it was under way when we stopped
	case stored:
		s.Imported++
	case err == nil:
		s.Skipped++
	case errors.Is(err, connection.ErrErased):
		s.Erased++
	case errors.Is(err, legacy.ErrExpired):
		s.Expired++
	case errors.Is(err, legacy.ErrInvalid), errors.Is(err, connection.ErrInvalid):
		s.Failed++
		if r.Failure != nil {
			r.Failure(key, err)
		}
	default:
		return fmt.Errorf("stopped at %q; it is safe to run again: %w", key, err)
	}
	if r.Progress != nil {
		r.Progress(*s)
	}
	if s.Failed == giveUpAfter && !r.keyWorks.Load() {
		r.gaveUp = true
	}
	if r.gaveUp {
		return fmt.Errorf("the first %d records all failed: %w", giveUpAfter, errWrongKey)
	}
	return nil
}

// scan calls visit at least once for each key with the prefix. In a cluster it
// does so from one goroutine a primary.
func scan(ctx context.Context, client redis.UniversalClient, prefix string, visit func(key string)) error {
	if cluster, ok := client.(*redis.ClusterClient); ok {
		return cluster.ForEachMaster(ctx, func(ctx context.Context, node *redis.Client) error {
			return scan(ctx, node, prefix, visit)
		})
	}
	pattern := strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`).Replace(prefix) + "*"
	for cursor := uint64(0); ; {
		step, cancel := context.WithTimeout(ctx, stepTimeout)
		keys, next, err := client.Scan(step, cursor, pattern, scanBatch).Result()
		cancel()
		if err != nil {
			return fmt.Errorf("listing the old Redis's keys: %w", err)
		}
		for _, key := range keys {
			visit(key)
		}
		cursor = next
		if cursor == 0 {
			return nil
		}
	}
}
