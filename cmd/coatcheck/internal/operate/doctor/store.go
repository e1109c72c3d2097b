package doctor

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve"
	"github.com/coatcheck/coatcheck/internal/clock"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/seal"
	"github.com/coatcheck/coatcheck/internal/storeurl/storeopen"
	"github.com/coatcheck/coatcheck/internal/web/origin"
	"github.com/coatcheck/coatcheck/store"
)

// storeTimeout bounds the opening of the store and the reading of its settings.
const storeTimeout = 30 * time.Second

func (d *checker) store(ctx context.Context, keys *seal.Ring) {
	if err := serve.CheckDatabase(ctx, d.s); err != nil {
		d.add(Fail, "store", err.Error(), "")
		return // opening would make a new store of it
	}
	d.findings = append(d.findings, inspectStore(ctx, d.s.Store)...)
	if keys == nil {
		return
	}
	if file, embedded := d.s.SQLiteFile(); embedded && isMissing(file) {
		return // opening would make it
	}
	opened, err := storeopen.Open(ctx, d.s.Store)
	if err != nil {
		return // inspectStore has said so
	}
	defer opened.Close()
	d.sample(ctx, opened, keys)
	began := time.Now()
	if err := roundTrip(ctx, record.NewTable(opened, keys, d.s.IDSalt, clock.Clock{}, nil)); err != nil {
		d.add(Fail, "store", "a round trip failed: "+err.Error(), "let this user read, write and delete, and check that the store has room")
		return
	}
	d.add(OK, "store", fmt.Sprintf("wrote, read and deleted a sealed record in %v", time.Since(began).Round(100*time.Microsecond)), "")
}

// sample tries the keys and the salt on records that the server has written.
func (d *checker) sample(ctx context.Context, from store.Store, keys *seal.Ring) {
	const subject = "store records"
	sample, err := serve.TakeSample(ctx, d.s, from, keys)
	switch fault := sample.Fault(); {
	case fault != nil:
		d.add(Fail, subject, strings.ReplaceAll(fault.Error(), "\n", "; "), "")
	case err != nil:
		d.add(Warn, subject, "they could not be sampled: "+err.Error(), "let this user scan the store")
	case sample.Records > 0:
		d.add(OK, subject, fmt.Sprintf("the keys and the id salt fit a sample of %d", sample.Records), "")
	}
}

func roundTrip(ctx context.Context, table *record.Table) error {
	key := store.Key{Group: record.RandomID(), Name: "doctor"}
	_, err := table.Update(ctx, key, func(r *record.Record) error {
		r.Body, r.Expires = []byte(key.Group), time.Now().Add(time.Minute)
		return nil
	})
	if err != nil {
		return err
	}
	_, err = table.Update(ctx, key, func(r *record.Record) error {
		if string(r.Body) != key.Group {
			return errors.New("the record did not come back")
		}
		r.Body = nil
		return nil
	})
	return err
}

// inspectStore opens the store at url, and reports on the settings that coatcheck's
// promises rest on. It writes no record and makes no file.
func inspectStore(ctx context.Context, url string) []Finding {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	if path := storeopen.SQLitePath(url); storeopen.Scheme(url) == "sqlite" && path != "" && isMissing(path) {
		return []Finding{{OK, "store", url + " will be made at the first start", ""}}
	}
	s, err := storeopen.Open(ctx, url)
	if err != nil {
		return failed("store", err)
	}
	defer s.Close()

	findings := []Finding{{OK, "store", storeopen.Mask(url) + " answers", ""}}
	switch storeopen.Scheme(url) {
	case "memory":
		return append(findings, Finding{Warn, "store persistence", "a restart signs everyone out", "use sqlite:PATH"})
	case "sqlite":
		if err := storeopen.CheckSQLite(ctx, storeopen.SQLitePath(url)); err != nil {
			findings = append(findings, Finding{Fail, "store file", "it is damaged: " + err.Error(), "restore a backup, and then run \"coatcheck sessions revoke --all\""})
		}
		return append(findings, inspectFile(storeopen.SQLitePath(url))...)
	case "redis", "rediss":
		return append(findings, inspectRedis(ctx, url)...)
	case "postgres", "postgresql":
		return append(findings, inspectPostgres(ctx, url)...)
	case "mysql":
		return append(findings, inspectMySQL(ctx, url)...)
	default:
		return append(findings, inspectDynamoDB(ctx, url)...)
	}
}

func isMissing(path string) bool {
	_, err := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist)
}

func failed(subject string, err error) []Finding { return []Finding{{Fail, subject, err.Error(), ""}} }

func inspectFile(path string) []Finding {
	const subject = "store file mode"
	info, err := os.Stat(path)
	switch {
	case err != nil:
		return failed(subject, err)
	case runtime.GOOS == "windows":
		return nil
	case info.Mode().Perm()&0o077 != 0:
		return []Finding{{Warn, subject, fmt.Sprintf("%04o lets other users in", info.Mode().Perm()), "chmod 600 " + path + "*"}}
	}
	return []Finding{{OK, subject, "only its owner can read it", ""}}
}

// checkTLS and checkPassword excuse a server on this machine.
func checkTLS(host string, verified bool, fix string) Finding {
	const subject = "store TLS"
	switch {
	case verified:
		return Finding{OK, subject, "on, and the server's certificate is checked", ""}
	case isLocal(host):
		return Finding{OK, subject, "not needed: the server is on this machine", ""}
	}
	return Finding{Warn, subject, "off or unchecked: someone on the network could replay an ended session's record", fix}
}

func checkPassword(host string, set bool) Finding {
	const subject = "store password"
	switch {
	case set:
		return Finding{OK, subject, "a password or client certificate is set", ""}
	case isLocal(host):
		return Finding{OK, subject, "none, and the server is on this machine", ""}
	}
	return Finding{Warn, subject, "none: whoever reaches the server can delete or restore sessions", "require a password, and put it in the URL"}
}

// hasCertificate reports whether a client can prove who it is without a password.
func hasCertificate(c *tls.Config) bool { return c != nil && len(c.Certificates) > 0 }

// isLocal is true for a Unix socket too.
func isLocal(host string) bool { return origin.IsLoopback(host) || strings.HasPrefix(host, "/") }
