package oauth2proxy

import (
	"cmp"
	"fmt"
	"net/url"
	"strings"
	"time"
)

const (
	day = 24 * time.Hour
	// longest is the most that our lifetimes can be.
	longest = 400 * day
)

func (c *converter) convertCookie() {
	out := &c.out
	out.CookieName, out.CookieSameSite = c.text("cookie_name"), c.text("cookie_samesite")
	if path := c.text("cookie_path"); path != "/" {
		out.CookiePath = path
	}
	c.convertReturns()

	expire := c.duration("cookie_expire", 7*day)
	if expire == 0 {
		out.CookieTransient, expire = true, 7*day
		c.note("cookie_expire", "the cookie still goes when the browser closes, but a session also ends after 7 days without use. See idle_timeout and max_lifetime.")
	} else if expire > longest {
		expire = longest
		c.note("cookie_expire", "it is cut to 400 days, the most that browsers keep a cookie.")
	}
	out.IdleTimeout, out.MaxLifetime = formatDuration(expire), formatDuration(expire)
	// Each of its refreshes starts cookie_expire again.
	if refresh := c.duration("cookie_refresh", 0); refresh > 0 {
		out.MaxLifetime, out.ClaimsInterval = formatDuration(longest), formatDuration(refresh)
	}
}

func (c *converter) duration(key string, preset time.Duration) time.Duration {
	d, err := time.ParseDuration(cmp.Or(c.text(key), preset.String()))
	if err != nil || d < 0 {
		c.block(key, "it must be a time like 168h or 30m.")
		return preset
	}
	return d
}

func formatDuration(d time.Duration) string {
	switch {
	case d%day == 0:
		return fmt.Sprintf("%dd", d/day)
	case d%time.Hour == 0:
		return fmt.Sprintf("%dh", d/time.Hour)
	}
	return d.String()
}

func (c *converter) convertStore() {
	switch cmp.Or(c.text("session_store_type"), "cookie") {
	case "cookie":
		c.note("session_store_type", `sessions will be in SQLite, in the folder coatcheck-data, and not in cookies. Set COATCHECK_KEYS from "coatcheck keys new", and for several replicas set store.`)
	case "redis":
		c.convertRedis()
		c.note("session_store_type", `set COATCHECK_KEYS, from "coatcheck keys new", to the same value on every replica.`)
	default:
		c.block("session_store_type", "it must be cookie or redis.")
	}
}

func (c *converter) convertRedis() {
	key, query := "redis_connection_url", url.Values{}
	switch {
	case c.isOn("redis_use_sentinel"):
		key = "redis_sentinel_connection_urls"
		query.Set("sentinel", c.text("redis_sentinel_master_name"))
	case c.isOn("redis_use_cluster"):
		key = "redis_cluster_connection_urls"
		query.Set("cluster", "true")
	}
	var first *url.URL
	for _, address := range c.list(key) {
		u, err := url.Parse(strings.TrimSpace(address))
		switch {
		case err != nil, u.Scheme != "redis" && u.Scheme != "rediss", strings.Contains(u.Path+u.RawQuery+u.Fragment, "@"):
			c.note(key, "not carried over. Set COATCHECK_STORE to a URL like redis://:PASSWORD@HOST:6379, with the password percent-encoded.")
			return
		case first == nil:
			first = u
		default:
			query.Add("addr", u.Host)
		}
	}
	if first == nil {
		c.note(key, "it is missing. Set COATCHECK_STORE to the Redis URL.")
		return
	}
	if first.RawQuery != "" {
		c.note(key, "its query is left out. Our store's URL has parameters of its own.")
	}
	if path := c.text("redis_ca_path"); path != "" {
		query.Set("ca_file", path)
	}
	store := (&url.URL{Host: first.Host, Path: first.Path, RawQuery: query.Encode()}).String()
	if query.Has("sentinel") && c.text("redis_sentinel_password") != "" {
		store += "&sentinel_password=${REDIS_SENTINEL_PASSWORD}"
		c.note("redis_sentinel_password", "left out. Set REDIS_SENTINEL_PASSWORD to it, percent-encoded.")
	}
	c.out.Store = reference(first.Scheme + "://" + c.redisCredentials(first.User) + strings.TrimPrefix(store, "//"))
}

func (c *converter) redisCredentials(inURL *url.Userinfo) string {
	password, hasPassword := inURL.Password()
	name := c.text("redis_username")
	if hasPassword { // a name with no colon after it is most often a password
		name = cmp.Or(name, inURL.Username())
	}
	if cmp.Or(c.text("redis_password"), password, inURL.Username(), name) == "" {
		return ""
	}
	c.note("redis_password", "left out. Set REDIS_PASSWORD to it, percent-encoded.")
	return url.User(name).String() + ":${REDIS_PASSWORD}@"
}
