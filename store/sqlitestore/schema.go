package sqlitestore

import (
	"database/sql/driver"
	"errors"
	"fmt"
	"time"

	"github.com/coatcheck/coatcheck/store"
)

// The file's header says whose it is, and in which format.
const (
	applicationID = 0x636f6174 // "coat"
	schemaVersion = 1
)

// The table keeps its rowid. Without one, whole records would sit in the inner
// pages of the key's tree and make it deep. Times are Unix milliseconds.
const (
	createTable = `CREATE TABLE records (
		grp     TEXT    NOT NULL,
		name    TEXT    NOT NULL,
		version INTEGER NOT NULL,
		expires INTEGER NOT NULL,
		data    BLOB,
		PRIMARY KEY (grp, name)
	) STRICT`
	createIndex = `CREATE INDEX records_by_expiry ON records (expires)`
)

const (
	selectOne = `SELECT version, expires, data FROM records WHERE grp = ? AND name = ?`

	selectPage = `SELECT version, expires, data, grp, name FROM records
		WHERE (grp, name) >= (?1, ?2) ORDER BY grp, name LIMIT ?4`
	selectGroupPage = `SELECT version, expires, data, grp, name FROM records
		WHERE grp = ?1 AND name >= ?2 AND name < ?3 ORDER BY name LIMIT ?4`
)

// In a write, ?1 is the time at which it runs.
const (
	insertIfAbsent = `INSERT INTO records VALUES (?2, ?3, ?4, ?5, ?6)
		ON CONFLICT DO UPDATE SET version = ?4, expires = ?5, data = ?6
		WHERE expires <= ?1 OR version = ?4`
	updateIfVersion = `UPDATE records SET version = ?4, expires = ?5, data = ?6
		WHERE grp = ?2 AND name = ?3 AND expires > ?1 AND version IN (?4, ?7)`

	deleteAny       = `DELETE FROM records WHERE grp = ?2 AND name = ?3`
	deleteIfVersion = deleteAny + ` AND expires > ?1 AND version = ?4`
	deleteExpired   = `DELETE FROM records WHERE rowid IN (SELECT rowid FROM records WHERE expires <= ?1 LIMIT ?2)`
)

// recordOf reads a selected row. The table is strict, so the types are as declared.
func recordOf(key store.Key, row []driver.Value) store.Record {
	version, _ := row[0].(int64)
	expires, _ := row[1].(int64)
	data, _ := row[2].([]byte)
	return store.Record{Key: key, Data: data, Version: store.Version(version), Expires: time.UnixMilli(expires)}
}

func keyOf(row []driver.Value) store.Key {
	group, _ := row[3].(string)
	name, _ := row[4].(string)
	return store.Key{Group: group, Name: name}
}

// prepareFile makes the schema in an empty database, and refuses, unchanged,
// one that is not ours to write.
func prepareFile(c *conn) error {
	empty, err := checkFormat(c)
	if err != nil {
		return err
	}
	// A copy made by VACUUM INTO has our schema, but not our journal mode.
	if _, err := c.exec(`PRAGMA journal_mode = WAL`); err != nil || !empty {
		return err
	}
	return c.transact(func() error {
		// Another process may have come first.
		if empty, err := checkFormat(c); err != nil || !empty {
			return err
		}
		return c.execAll(createTable, createIndex,
			fmt.Sprint(`PRAGMA application_id = `, applicationID),
			fmt.Sprint(`PRAGMA user_version = `, schemaVersion))
	})
}

func checkFormat(c *conn) (empty bool, err error) {
	var id, version, objects int64
	err = c.query(func(row []driver.Value) {
		id, _ = row[0].(int64)
		version, _ = row[1].(int64)
		objects, _ = row[2].(int64)
	}, `SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema)
		FROM pragma_application_id, pragma_user_version`)
	switch {
	case err != nil:
		return false, err
	case id == 0 && objects == 0:
		return true, nil
	case id != applicationID:
		return false, errors.New("it is another program's database: give coatcheck a file of its own")
	case version != schemaVersion:
		return false, fmt.Errorf("it has format %d, and this release knows only %d: upgrade coatcheck", version, schemaVersion)
	}
	return false, nil
}
