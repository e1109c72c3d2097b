package dynamostore

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/dynamodb/types"

	"github.com/coatcheck/coatcheck/internal/storeurl/dynamourl"
	"github.com/coatcheck/coatcheck/store"
)

// A record is one item.
//
//	pk          S  PREFIX#GROUP
//	sk          S  the record's name
//	version     N
//	expires_ms  N  Unix milliseconds; checked on every call, since DynamoDB deletes days late
//	ttl         N  the same in seconds, rounded up
//	data        B  absent if empty
const (
	versionAttribute = "version"
	expiresAttribute = "expires_ms"
	dataAttribute    = "data"
)

var errFormat = errors.New("dynamostore: an item is in an unknown format: upgrade coatcheck, or give it a prefix of its own")

type item = map[string]types.AttributeValue

// A layout is [Options] with the defaults filled in.
type layout Options

func newLayout(o Options) (layout, error) {
	l := layout{
		Table:        o.Table,
		Prefix:       cmp.Or(o.Prefix, "coatcheck"),
		PartitionKey: cmp.Or(o.PartitionKey, "pk"),
		SortKey:      cmp.Or(o.SortKey, "sk"),
		TTLAttribute: cmp.Or(o.TTLAttribute, dynamourl.DefaultTTLAttribute),
	}
	if l.Table == "" {
		return l, errors.New("no table is named")
	}
	names := []string{l.PartitionKey, l.SortKey, l.TTLAttribute, versionAttribute, expiresAttribute, dataAttribute}
	for i, name := range names {
		if slices.Contains(names[:i], name) {
			return l, fmt.Errorf("the attribute %q would hold two things: choose another name", name)
		}
	}
	return l, nil
}

func (l *layout) partition(group string) types.AttributeValue { return text(l.Prefix + "#" + group) }

func (l *layout) key(k store.Key) item {
	return item{l.PartitionKey: l.partition(k.Group), l.SortKey: text(k.Name)}
}

func (l *layout) encode(r store.Record) item {
	it, ms := l.key(r.Key), r.Expires.UnixMilli()
	it[versionAttribute] = number(int64(r.Version))
	it[expiresAttribute] = number(ms)
	it[l.TTLAttribute] = number((ms + 999) / 1000)
	if len(r.Data) > 0 {
		it[dataAttribute] = &types.AttributeValueMemberB{Value: r.Data}
	}
	return it
}

// decode returns [store.ErrNotFound] for no item, an expired one, or one whose
// prefix only starts with ours.
func (l *layout) decode(it item) (store.Record, error) {
	group, ours := strings.CutPrefix(textOf(it[l.PartitionKey]), l.Prefix+"#")
	if !ours || strings.Contains(group, "#") {
		return store.Record{}, store.ErrNotFound
	}
	version, hasVersion := numberOf(it[versionAttribute])
	ms, hasExpiry := numberOf(it[expiresAttribute])
	if !hasVersion || !hasExpiry {
		return store.Record{}, errFormat
	}
	r := store.Record{
		Key:     store.Key{Group: group, Name: textOf(it[l.SortKey])},
		Version: store.Version(version),
		Expires: time.UnixMilli(ms),
	}
	if !r.Expires.After(time.Now()) {
		return store.Record{}, store.ErrNotFound
	}
	if data, ok := it[dataAttribute].(*types.AttributeValueMemberB); ok {
		r.Data = data.Value
	}
	return r, nil
}

func text(s string) types.AttributeValue { return &types.AttributeValueMemberS{Value: s} }

func number(n int64) types.AttributeValue {
	return &types.AttributeValueMemberN{Value: strconv.FormatInt(n, 10)}
}

func textOf(v types.AttributeValue) string {
	if s, ok := v.(*types.AttributeValueMemberS); ok {
		return s.Value
	}
	return ""
}

func numberOf(v types.AttributeValue) (int64, bool) {
	digits, ok := v.(*types.AttributeValueMemberN)
	if !ok {
		return 0, false
	}
	n, err := strconv.ParseInt(digits.Value, 10, 64)
	return n, err == nil
}
