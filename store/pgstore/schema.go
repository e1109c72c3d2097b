package pgstore

import (
	"cmp"
	"errors"
	"strings"

	"github.com/jackc/pgx/v5"
)

// statements is the SQL for one table. Where a statement needs the time, $1 is the caller's.
type statements struct {
	create, probe                             string
	get, page, groupPage                      string
	insertIfAbsent, updateIfVersion           string
	deleteAny, deleteIfVersion, deleteExpired string
}

// maxNameLength leaves room for the index's suffix in PostgreSQL's 63 bytes.
const maxNameLength = 63 - len("_expires")

func statementsFor(name string) (statements, error) {
	parts := strings.Split(cmp.Or(name, "coatcheck_records"), ".")
	last := parts[len(parts)-1]
	if len(parts) > 2 || parts[0] == "" || last == "" || len(last) > maxNameLength {
		return statements{}, errors.New("the table must be NAME or SCHEMA.NAME, with a name of at most 55 bytes")
	}
	table, index := pgx.Identifier(parts).Sanitize(), pgx.Identifier{last + "_expires"}.Sanitize()
	const columns = `grp, name, version, expires, data`

	return statements{
		// The lock is there because two concurrent IF NOT EXISTS can both go ahead.
		create: `SELECT pg_advisory_xact_lock(hashtext('coatcheck store init'));
			CREATE TABLE IF NOT EXISTS ` + table + ` (
				grp     text COLLATE "C" NOT NULL,
				name    text COLLATE "C" NOT NULL,
				version bigint           NOT NULL,
				expires timestamptz      NOT NULL,
				data    bytea,
				PRIMARY KEY (grp, name)
			);
			CREATE INDEX IF NOT EXISTS ` + index + ` ON ` + table + ` (expires)`,
		probe: `SELECT pg_is_in_recovery() WHERE NOT EXISTS (SELECT ` + columns + ` FROM ` + table + ` LIMIT 0)`,

		get: `SELECT version, expires, data FROM ` + table + ` WHERE expires > $1 AND grp = $2 AND name = $3`,
		page: `SELECT ` + columns + ` FROM ` + table + `
			WHERE expires > $1 AND (grp, name) >= ($2, $3) ORDER BY grp, name LIMIT $4`,
		groupPage: `SELECT ` + columns + ` FROM ` + table + `
			WHERE expires > $1 AND grp = $2 AND name >= $3 AND name < $5 ORDER BY name LIMIT $4`,

		insertIfAbsent: `INSERT INTO ` + table + ` AS stored (` + columns + `) VALUES ($2, $3, $4, $5, $6)
			ON CONFLICT (grp, name) DO UPDATE SET version = $4, expires = $5, data = $6
			WHERE stored.expires <= $1 OR stored.version = $4`,
		updateIfVersion: `UPDATE ` + table + ` SET version = $4, expires = $5, data = $6
			WHERE expires > $1 AND grp = $2 AND name = $3 AND version IN ($4, $7)`,

		deleteAny:       `DELETE FROM ` + table + ` WHERE grp = $1 AND name = $2`,
		deleteIfVersion: `DELETE FROM ` + table + ` WHERE expires > $1 AND grp = $2 AND name = $3 AND version = $4`,
		// Both clocks must agree, so that one replica's wrong clock deletes nothing.
		deleteExpired: `DELETE FROM ` + table + ` WHERE (grp, name) IN (
			SELECT grp, name FROM ` + table + ` WHERE expires <= least($1, now()) LIMIT $2 FOR UPDATE SKIP LOCKED)`,
	}, nil
}
