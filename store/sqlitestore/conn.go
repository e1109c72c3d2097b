package sqlitestore

import (
	"context"
	"database/sql/driver"
	"errors"
	"io"

	"modernc.org/sqlite"
)

// A conn is one connection and its prepared statements, used by one goroutine
// at a time.
//
// It calls the driver directly, and with no context. Statements take
// microseconds, and database/sql's locks, with the watcher that a cancellable
// context needs, would cost as much again.
type conn struct {
	driver     driver.Conn
	statements map[string]statement
	args       []driver.NamedValue
	row        [5]driver.Value
}

type statement interface {
	io.Closer
	driver.StmtExecContext
	driver.StmtQueryContext
}

func connect(ctx context.Context, uri string) (*conn, error) {
	connector, err := sqlite.NewConnector(uri)
	if err != nil {
		return nil, err
	}
	c, err := connector.Connect(ctx)
	if err != nil {
		return nil, err
	}
	return &conn{driver: c, statements: map[string]statement{}}, nil
}

// prepare returns the statement for query, and leaves args in c.args.
func (c *conn) prepare(query string, args []driver.Value) (statement, error) {
	c.args = c.args[:0]
	for i, v := range args {
		c.args = append(c.args, driver.NamedValue{Ordinal: i + 1, Value: v})
	}
	if s, ok := c.statements[query]; ok {
		return s, nil
	}
	prepared, err := c.driver.Prepare(query)
	if err != nil {
		return nil, err
	}
	s := prepared.(statement)
	c.statements[query] = s
	return s, nil
}

// query calls each for every row. The slice is reused, but its values are not.
func (c *conn) query(each func(row []driver.Value), query string, args ...driver.Value) error {
	s, err := c.prepare(query, args)
	if err != nil {
		return err
	}
	rows, err := s.QueryContext(context.Background(), c.args)
	if err != nil {
		return err
	}
	defer rows.Close()
	for row := c.row[:len(rows.Columns())]; ; each(row) {
		if err := rows.Next(row); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

// exec runs a statement, and returns how many rows it changed.
func (c *conn) exec(query string, args ...driver.Value) (int64, error) {
	s, err := c.prepare(query, args)
	if err != nil {
		return 0, err
	}
	result, err := s.ExecContext(context.Background(), c.args)
	if err != nil {
		return 0, err
	}
	return result.RowsAffected()
}

func (c *conn) execAll(queries ...string) error {
	for _, query := range queries {
		if _, err := c.exec(query); err != nil {
			return err
		}
	}
	return nil
}

// transact runs f under the write lock, and commits all that it did or nothing.
func (c *conn) transact(f func() error) error {
	err := c.execAll(`BEGIN IMMEDIATE`)
	if err == nil {
		err = f()
	}
	if err == nil {
		err = c.execAll(`COMMIT`)
	}
	if err != nil {
		_ = c.execAll(`ROLLBACK`) // fails if SQLite has rolled back already, as it may on a full disk
	}
	return err
}

func (c *conn) close() error {
	for _, s := range c.statements {
		_ = s.Close() // can only repeat the statement's last error
	}
	return c.driver.Close()
}

func closeAll(conns []*conn) error {
	var err error
	for _, c := range conns {
		err = errors.Join(err, c.close())
	}
	return err
}
