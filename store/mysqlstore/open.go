package mysqlstore

import (
	"context"
	"database/sql"
	"errors"
	"fmt"

	"github.com/coatcheck/coatcheck/internal/storeurl"
	"github.com/coatcheck/coatcheck/internal/storeurl/mysqlurl"
	"github.com/coatcheck/coatcheck/store/internal/sqltable"
)

// New returns a store that uses db, once it has checked the table and the
// connection's settings. The context covers only that. Close the store to stop
// its sweeper.
//
// The driver must be github.com/go-sql-driver/mysql, or a wrapper of it. New
// refuses autocommit=0, READ UNCOMMITTED and a max_allowed_packet under 1 MiB;
// the app must not leave a pooled connection in such a state either. Any other
// isolation level, collation or clientFoundRows will do. Without
// interpolateParams, a statement takes two round trips.
func New(ctx context.Context, db *sql.DB, o Options) (*Store, error) {
	if db == nil {
		return nil, errors.New("mysqlstore: the database is nil")
	}
	s, err := newStore(ctx, db, o.Table)
	return s, wrap(err)
}

func newStore(ctx context.Context, db *sql.DB, table string) (*Store, error) {
	queries, err := statementsFor(table)
	if err != nil {
		return nil, err
	}
	if err := probe(ctx, db, queries); err != nil {
		return nil, err
	}
	s := &Store{db: db, sql: queries}
	s.stopSweeper = sqltable.Sweep(s.sweep).Start(sweepRows) //nolint:contextcheck // it outlives the opening
	return s, nil
}

// Open connects to the database at url, and checks it as [New] does.
//
//	mysql://USER[:PASSWORD]@HOST[:PORT]/DATABASE[?PARAMETERS]
//
// The parameters are:
//
//	table                as in [Options]
//	tls=true             use TLS, and check the server's certificate
//	ca_file              the CAs to trust, in place of the system's
//	server_name          the name in the certificate, if it is not HOST
//	cert_file, key_file  a client certificate
//	pool_size            connections; 20 or more by default
func Open(ctx context.Context, url string) (*Store, error) {
	s, err := openURL(ctx, url)
	if err != nil {
		return nil, fmt.Errorf("mysqlstore: open %s: %w", storeurl.Mask(url), err)
	}
	return s, nil
}

func openURL(ctx context.Context, url string) (*Store, error) {
	db, table, err := connect(url)
	if err != nil {
		return nil, err
	}
	s, err := newStore(ctx, db, table)
	if err != nil {
		db.Close()
		return nil, err
	}
	s.ownsDB = true
	return s, nil
}

// Init makes the table that url names, unless it exists. It is safe to run
// again, and from several places at once.
func Init(ctx context.Context, url string) error {
	db, table, err := connect(url)
	if err == nil {
		defer db.Close()
		err = initTable(ctx, db, table)
	}
	if err != nil {
		return fmt.Errorf("mysqlstore: init %s: %w", storeurl.Mask(url), err)
	}
	return nil
}

// InitDB is [Init] for a database that you will give to [New].
func InitDB(ctx context.Context, db *sql.DB, o Options) error {
	if db == nil {
		return errors.New("mysqlstore: the database is nil")
	}
	return wrap(initTable(ctx, db, o.Table))
}

func initTable(ctx context.Context, db *sql.DB, table string) error {
	queries, err := statementsFor(table)
	if err != nil {
		return err
	}
	// Even with IF NOT EXISTS, creating needs privileges.
	if err := probe(ctx, db, queries); !errors.Is(err, errNoTable) {
		return err
	}
	_, err = db.ExecContext(ctx, queries.create)
	return err
}

func connect(url string) (db *sql.DB, table string, err error) {
	config, err := mysqlurl.Parse(url)
	if err != nil {
		return nil, "", err
	}
	db, err = config.NewDB()
	return db, config.Table, err
}
