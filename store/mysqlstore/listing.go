package mysqlstore

import (
	"cmp"
	"context"
	"iter"
	"time"

	"github.com/coatcheck/coatcheck/store"
	"github.com/coatcheck/coatcheck/store/internal/sqltable"
)

// lowest stands for no bound. The empty string cannot: a sql_mode can make it NULL.
const lowest = sqltable.Lowest

// List implements [store.Store].
func (s *Store) List(ctx context.Context, group, prefix string) iter.Seq2[store.Record, error] {
	return sqltable.Pages(ctx, store.Key{Group: group, Name: cmp.Or(prefix, lowest)}, func(ctx context.Context, from store.Key) ([]store.Record, error) {
		return s.query(ctx, s.sql.groupPage, now(), group, from.Name, prefix+sqltable.Highest, sqltable.PageSize)
	})
}

// Scan implements [store.Store].
func (s *Store) Scan(ctx context.Context) iter.Seq2[store.Record, error] {
	return sqltable.Pages(ctx, store.Key{Group: lowest, Name: lowest}, func(ctx context.Context, from store.Key) ([]store.Record, error) {
		return s.query(ctx, s.sql.page, now(), from.Group, from.Group, from.Name, sqltable.PageSize)
	})
}

func (s *Store) query(ctx context.Context, statement string, args ...any) ([]store.Record, error) {
	rows, err := s.db.QueryContext(ctx, statement, args...)
	if err != nil {
		return nil, wrap(err)
	}
	defer rows.Close()
	var page []store.Record
	for rows.Next() {
		var r store.Record
		var expires int64
		if err := rows.Scan(&r.Key.Group, &r.Key.Name, &r.Version, &expires, &r.Data); err != nil {
			return nil, wrap(err)
		}
		r.Expires = time.UnixMilli(expires)
		page = append(page, r)
	}
	return page, wrap(rows.Err())
}
