// Package dynamostore keeps records in an Amazon DynamoDB table.
//
// Make the table once, with [Init], "coatcheck store init" or the template in
// deploy/aws. Then give [Open] a URL, or [New] a client of your own. A table
// that already has string partition and sort keys can be shared: see [Options].
//
// Reads are strongly consistent and writes are conditional. Both hold only
// within one region, so point every replica at the same one. Throttled calls are
// retried with jitter; a write that may have been applied never is.
package dynamostore

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/dynamodb"
	"github.com/aws/aws-sdk-go-v2/service/dynamodb/types"

	"github.com/coatcheck/coatcheck/store"
)

// Options are a store's settings. Only Table is required.
type Options struct {
	Table string
	// Prefix and a '#' start each partition key, and set our items apart in a
	// shared table. The default is "coatcheck".
	Prefix string
	// PartitionKey and SortKey name the table's keys, which are strings. The
	// defaults are "pk" and "sk".
	PartitionKey, SortKey string
	// TTLAttribute names the attribute that DynamoDB expires items by. The
	// default is "ttl".
	TTLAttribute string
}

// A Store is a [store.Store] in DynamoDB.
type Store struct {
	client        *dynamodb.Client
	layout        layout
	reads, writes func(*dynamodb.Options)
	closeIdle     func()
}

// New returns a store that uses client. The store's own policy for retries
// replaces the client's, for the store's calls only.
func New(client *dynamodb.Client, o Options) (*Store, error) {
	if client == nil {
		return nil, errors.New("dynamostore: the client is nil")
	}
	s, err := newStore(client, o)
	return s, wrap(err)
}

func newStore(client *dynamodb.Client, o Options) (*Store, error) {
	l, err := newLayout(o)
	if err != nil {
		return nil, err
	}
	return &Store{client: client, layout: l, reads: retryReads(), writes: retryWrites(), closeIdle: func() {}}, nil
}

// Close closes the client's connections if [Open] made it.
func (s *Store) Close() error {
	s.closeIdle()
	return nil
}

// Get implements [store.Store].
func (s *Store) Get(ctx context.Context, key store.Key) (store.Record, error) {
	out, err := s.client.GetItem(ctx, &dynamodb.GetItemInput{
		TableName:      &s.layout.Table,
		Key:            s.layout.key(key),
		ConsistentRead: new(true),
	}, s.reads)
	if err != nil {
		return store.Record{}, wrap(err)
	}
	return s.layout.decode(out.Item)
}

const (
	ifAbsent  = "attribute_not_exists(#version) OR #expires <= :now OR #version = :version"
	ifEither  = "#expires > :now AND #version IN (:version, :previous)"
	ifVersion = "#expires > :now AND #version = :version"
)

func conditionArguments(v store.Version) (names map[string]string, values item) {
	return map[string]string{"#version": versionAttribute, "#expires": expiresAttribute},
		item{":now": number(time.Now().UnixMilli()), ":version": number(int64(v))}
}

// Put implements [store.Store].
func (s *Store) Put(ctx context.Context, r store.Record, prev store.Version) error {
	in := &dynamodb.PutItemInput{TableName: &s.layout.Table, Item: s.layout.encode(r), ConditionExpression: new(ifAbsent)}
	in.ExpressionAttributeNames, in.ExpressionAttributeValues = conditionArguments(r.Version)
	if prev != store.NoVersion {
		in.ConditionExpression = new(ifEither)
		in.ExpressionAttributeValues[":previous"] = number(int64(prev))
	}
	_, err := s.client.PutItem(ctx, in, s.writes)
	return wrap(err)
}

// Delete implements [store.Store].
func (s *Store) Delete(ctx context.Context, key store.Key, version store.Version) error {
	in := &dynamodb.DeleteItemInput{TableName: &s.layout.Table, Key: s.layout.key(key)}
	if version != store.NoVersion {
		in.ConditionExpression = new(ifVersion)
		in.ExpressionAttributeNames, in.ExpressionAttributeValues = conditionArguments(version)
	}
	_, err := s.client.DeleteItem(ctx, in, s.writes)
	return wrap(err)
}

// List implements [store.Store].
func (s *Store) List(ctx context.Context, group, prefix string) iter.Seq2[store.Record, error] {
	return s.pages(ctx, func(ctx context.Context, after item) ([]item, item, error) {
		in := &dynamodb.QueryInput{
			TableName:                 &s.layout.Table,
			ConsistentRead:            new(true),
			ExclusiveStartKey:         after,
			KeyConditionExpression:    new("#pk = :group"),
			ExpressionAttributeNames:  map[string]string{"#pk": s.layout.PartitionKey},
			ExpressionAttributeValues: item{":group": s.layout.partition(group)},
		}
		if prefix != "" { // DynamoDB refuses an empty key value
			*in.KeyConditionExpression += " AND begins_with(#sk, :prefix)"
			in.ExpressionAttributeNames["#sk"] = s.layout.SortKey
			in.ExpressionAttributeValues[":prefix"] = text(prefix)
		}
		out, err := s.client.Query(ctx, in, s.reads)
		if err != nil {
			return nil, nil, err
		}
		return out.Items, out.LastEvaluatedKey, nil
	})
}

// Scan implements [store.Store]. It reads, and is billed for, the whole table.
func (s *Store) Scan(ctx context.Context) iter.Seq2[store.Record, error] {
	return s.pages(ctx, func(ctx context.Context, after item) ([]item, item, error) {
		out, err := s.client.Scan(ctx, &dynamodb.ScanInput{
			TableName:                 &s.layout.Table,
			ConsistentRead:            new(true),
			ExclusiveStartKey:         after,
			FilterExpression:          new("begins_with(#pk, :prefix)"),
			ExpressionAttributeNames:  map[string]string{"#pk": s.layout.PartitionKey},
			ExpressionAttributeValues: item{":prefix": s.layout.partition("")},
		}, s.reads)
		if err != nil {
			return nil, nil, err
		}
		return out.Items, out.LastEvaluatedKey, nil
	})
}

// pageTimeout ends a listing whose server has gone silent.
const pageTimeout = 20 * time.Second

// pages yields the live records of each page, until one has no last key.
func (s *Store) pages(ctx context.Context, read func(ctx context.Context, after item) (page []item, last item, err error)) iter.Seq2[store.Record, error] {
	return func(yield func(store.Record, error) bool) {
		for after := item(nil); ; {
			call, cancel := context.WithTimeout(ctx, pageTimeout)
			page, last, err := read(call, after)
			cancel()
			if err != nil {
				yield(store.Record{}, wrap(err))
				return
			}
			for _, it := range page {
				r, err := s.layout.decode(it)
				if errors.Is(err, store.ErrNotFound) {
					continue
				}
				if !yield(r, err) || err != nil {
					return
				}
			}
			after = last
			if len(after) == 0 {
				return
			}
		}
	}
}

func wrap(err error) error {
	if err == nil {
		return nil
	}
	if is[*types.ConditionalCheckFailedException](err) {
		return store.ErrConflict
	}
	return fmt.Errorf("dynamostore: %w", err)
}

func is[E error](err error) bool {
	_, ok := errors.AsType[E](err)
	return ok
}
