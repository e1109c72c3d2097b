package doctor

import (
	"context"
	"errors"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/coatcheck/coatcheck/internal/storeurl"
)

func inspectPostgres(ctx context.Context, url string) []Finding {
	const subject = "Postgres settings"
	u, params, err := storeurl.Parse(url, "postgres", "postgresql")
	if err != nil {
		return failed(subject, err)
	}
	params.String("table")
	u.RawQuery = params.Rest()
	pool, err := pgxpool.ParseConfig(u.String())
	if err != nil {
		return failed(subject, errors.New("the URL cannot be read"))
	}
	c := pool.ConnConfig
	encrypted := c.TLSConfig != nil && !slices.ContainsFunc(c.Fallbacks, func(f *pgconn.FallbackConfig) bool { return f.TLSConfig == nil })
	var verified, certified bool
	if encrypted {
		verified, certified = !c.TLSConfig.InsecureSkipVerify || c.TLSConfig.VerifyPeerCertificate != nil, hasCertificate(c.TLSConfig)
	}
	findings := []Finding{
		checkTLS(c.Host, verified, "add sslmode=verify-full to the URL"),
		checkPassword(c.Host, c.Password != "" || certified),
	}

	c.DefaultQueryExecMode = pgx.QueryExecModeExec // a prepared statement would outlive us in a pooler's session
	conn, err := pgx.ConnectConfig(ctx, c)
	if err != nil {
		return append(findings, failed(subject, err)...)
	}
	defer conn.Close(ctx)
	var synced, asynchronous bool
	err = conn.QueryRow(ctx, `SELECT current_setting('fsync') = 'on' AND current_setting('synchronous_commit') <> 'off',
		EXISTS (SELECT FROM pg_stat_replication) AND
		(current_setting('synchronous_standby_names') = '' OR current_setting('synchronous_commit') IN ('off', 'local'))`,
	).Scan(&synced, &asynchronous)
	if err != nil {
		return append(findings, Finding{Warn, subject, "cannot be read: " + err.Error(), "check fsync and synchronous_commit by hand"})
	}
	if asynchronous {
		findings = append(findings, Finding{Warn, "Postgres replication", "asynchronous: a fail-over can undo the last logouts and refreshes", "set synchronous_standby_names"})
	}
	if !synced {
		return append(findings, Finding{Warn, "Postgres persistence", "a crash can undo the last logouts", "turn fsync and synchronous_commit on"})
	}
	return append(findings, Finding{OK, "Postgres persistence", "every write is synced", ""})
}
