package mysqlstore

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/coatcheck/coatcheck/internal/storeurl/mysqlurl"
)

// minPacket holds the largest record, even if escaping doubles it.
const minPacket = 1 << 20

var errNoTable = errors.New(`the table does not exist: run "coatcheck store init"`)

// probe fails unless db can keep the store's contract.
func probe(ctx context.Context, db *sql.DB, queries statements) error {
	variables, err := mysqlurl.Variables(ctx, db)
	if err != nil {
		return explain(err)
	}
	if err := checkSettings(variables); err != nil {
		return err
	}
	types, err := typesOf(ctx, db, queries.probe)
	if err != nil {
		return explain(err)
	}
	if types != columnTypes {
		return fmt.Errorf("the table is another program's; choose one with table=NAME: its columns are %s", types)
	}
	return nil
}

func checkSettings(variables map[string]string) error {
	packet, _ := strconv.Atoi(variables["max_allowed_packet"]) // unreadable is too small
	switch {
	case variables["autocommit"] != "ON":
		return errors.New("autocommit is off, so no write would last: give the store a pool with autocommit=1")
	case cmp.Or(variables["transaction_isolation"], variables["tx_isolation"]) == "READ-UNCOMMITTED":
		return errors.New("the isolation level is READ UNCOMMITTED, which shows writes that may be undone: use any other")
	case variables["read_only"] != "OFF":
		return errors.New("the server is read-only, as a replica is: name the primary")
	case variables["innodb_read_only"] == "ON":
		return errors.New("the server is read-only (innodb_read_only), as an Aurora reader is: name the primary, or the cluster's writer endpoint")
	case packet < minPacket:
		return fmt.Errorf("max_allowed_packet is %d: raise it to %d or more", packet, minPacket)
	}
	return nil
}

func typesOf(ctx context.Context, db *sql.DB, query string) (string, error) {
	rows, err := db.QueryContext(ctx, query)
	if err != nil {
		return "", err
	}
	defer rows.Close()
	columns, err := rows.ColumnTypes()
	if err != nil {
		return "", err
	}
	var names []string
	for _, column := range columns {
		names = append(names, column.DatabaseTypeName())
	}
	return strings.Join(names, " "), rows.Err()
}

func explain(err error) error {
	switch codeOf(err) {
	case 0:
		return fmt.Errorf("cannot reach the server: %w", err)
	case codeNoTable:
		return errNoTable
	case codeNoColumn:
		return fmt.Errorf("the table is another program's; choose one with table=NAME: %w", err)
	case codeAccessDenied:
		return fmt.Errorf("the user or password is wrong or missing, or the server wants tls=true: %w", err)
	}
	return fmt.Errorf("the server refused: %w", err)
}
