package doctor

import (
	"context"
	"fmt"
	"net"
	"slices"
	"strconv"
	"sync"

	"github.com/redis/go-redis/v9"

	"github.com/coatcheck/coatcheck/internal/storeurl/redisurl"
)

func inspectRedis(ctx context.Context, url string) []Finding {
	config, err := redisurl.Parse(url)
	if err != nil {
		return failed("store", err)
	}
	o := &config.Client
	host, _, _ := net.SplitHostPort(o.Addrs[0])
	findings := []Finding{
		checkTLS(host, o.TLSConfig != nil, "use rediss://"),
		checkPassword(host, o.Password != "" || hasCertificate(o.TLSConfig)),
	}

	// Primaries that are set up alike give one finding between them.
	var mu sync.Mutex
	inspect := func(ctx context.Context, node *redis.Client) error {
		info := node.InfoMap(ctx)
		if info.Err() != nil {
			return info.Err()
		}
		// Hosted services often deny CONFIG, and then this is empty.
		fsync := node.ConfigGet(ctx, "appendfsync").Val()["appendfsync"]
		replicas, _ := strconv.Atoi(info.Item("Replication", "connected_slaves"))
		mu.Lock()
		defer mu.Unlock()
		for _, f := range []Finding{
			checkEviction(info.Item("Memory", "maxmemory_policy"), info.Item("Memory", "maxmemory")),
			checkPersistence(info.Item("Persistence", "aof_enabled") == "1", fsync),
			checkReplication(replicas, config.Wait),
		} {
			if !slices.Contains(findings, f) {
				findings = append(findings, f)
			}
		}
		return nil
	}

	client := config.NewClient()
	defer client.Close()
	if cluster, ok := client.(*redis.ClusterClient); ok {
		err = cluster.ForEachMaster(ctx, inspect)
	} else {
		err = inspect(ctx, client.(*redis.Client))
	}
	if err != nil {
		return append(findings, Finding{
			Warn, "Redis settings", "cannot be read: " + err.Error(),
			"allow INFO, or check eviction, persistence and replication by hand",
		})
	}
	return findings
}

// Every key of ours has a TTL, so the volatile policies evict them too.
func checkEviction(policy, maxMemory string) Finding {
	const subject, fix = "Redis eviction", "set maxmemory-policy noeviction"
	switch {
	case policy == "noeviction":
		return Finding{OK, subject, "off", ""}
	case policy == "":
		return Finding{Warn, subject, "the server does not report its policy", fix}
	case maxMemory == "0":
		return Finding{Warn, subject, policy + " will drop records once maxmemory is set", fix}
	}
	return Finding{Fail, subject, policy + " drops records when memory is full, which can hide a session from revocation", fix}
}

func checkPersistence(appendOnly bool, fsync string) Finding {
	const subject = "Redis persistence"
	switch {
	case !appendOnly:
		return Finding{Warn, subject, "no append-only file: a restart loses sessions, or brings ended ones back from a snapshot", "set appendonly yes and appendfsync always"}
	case fsync != "always":
		return Finding{Warn, subject, "appendfsync is not known to be always: a power cut can undo the last logouts", "set appendfsync always"}
	}
	return Finding{OK, subject, "every write is synced", ""}
}

func checkReplication(replicas, wait int) Finding {
	const subject = "Redis replication"
	switch {
	case wait > replicas:
		return Finding{Fail, subject, fmt.Sprintf("wait=%d with %d replicas: every write fails", wait, replicas), "add replicas, or lower wait"}
	case replicas == 0:
		return Finding{OK, subject, "no replicas, so no fail-over", ""}
	case wait == 0:
		return Finding{Warn, subject, "asynchronous: a fail-over can undo the last logouts and refreshes", "add wait=1 to the URL"}
	case wait == replicas:
		return Finding{Warn, subject, "writes wait for every replica, so they fail while any node is down", "add a replica"}
	}
	return Finding{OK, subject, fmt.Sprintf("writes wait for %d of %d replicas", wait, replicas), ""}
}
