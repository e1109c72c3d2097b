package doctor

import (
	"context"
	"net"

	"github.com/coatcheck/coatcheck/internal/storeurl/mysqlurl"
)

func inspectMySQL(ctx context.Context, url string) []Finding {
	const subject = "MySQL settings"
	config, err := mysqlurl.Parse(url)
	if err != nil {
		return failed(subject, err)
	}
	d := config.Driver
	host, _, _ := net.SplitHostPort(d.Addr)
	findings := []Finding{
		checkTLS(host, d.TLS != nil, "add tls=true to the URL"),
		checkPassword(host, d.Passwd != "" || hasCertificate(d.TLS)),
	}

	db, err := config.NewDB()
	if err != nil {
		return append(findings, failed(subject, err)...)
	}
	defer db.Close()
	variables, err := mysqlurl.Variables(ctx, db)
	if err != nil {
		return append(findings, Finding{Warn, subject, "cannot be read: " + err.Error(), "check innodb_flush_log_at_trx_commit and sync_binlog by hand"})
	}
	return append(findings, checkMySQLPersistence(variables), checkMySQLWriters(variables))
}

func checkMySQLPersistence(variables map[string]string) Finding {
	const subject = "MySQL persistence"
	flush := variables["innodb_flush_log_at_trx_commit"]
	switch {
	case flush == "0" || flush == "2":
		return Finding{Warn, subject, "a crash can undo the last logouts", "set innodb_flush_log_at_trx_commit to 1"}
	case variables["log_bin"] == "ON" && variables["sync_binlog"] != "1":
		return Finding{Warn, subject, "a crash can lose the last logouts from the binary log", "set sync_binlog to 1"}
	}
	return Finding{OK, subject, "every write is synced", ""}
}

func checkMySQLWriters(variables map[string]string) Finding {
	const subject = "MySQL replication"
	if variables["wsrep_on"] == "ON" || variables["group_replication_single_primary_mode"] == "OFF" {
		return Finding{Warn, subject, "several nodes take writes, and each can still hold an ended session", "send every replica of coatcheck to the same node"}
	}
	return Finding{OK, subject, "no cluster with several writers", ""}
}
