package storeurl

import (
	"net/url"
	"strings"
	"testing"
)

func TestMask(t *testing.T) {
	for raw, want := range map[string]string{
		"redis://host:6379/1?prefix=a":               "redis://host:6379/1?prefix=a",
		"redis://:pw@host":                           "redis://:xxxxx@host",
		"redis://pw@host":                            "redis://xxxxx@host",
		"redis://user:p/w?#@x@host":                  "redis://user:xxxxx@host",
		"redis://u:pw@h?sentinel_password=pw&wait=1": "redis://u:xxxxx@h?sentinel_password=xxxxx&wait=1",
		"redis://h:1?sentinel_password=p@w":          "redis://h:xxxxx",
		"user:pw@host":                               "user:xxxxx@host",
		"host=h password = 'p w'":                    "host=h password =xxxxx",
		"sqlite:/home/a@b/x.db":                      "sqlite:/home/a@b/x.db",
	} {
		if got := Mask(raw); got != want {
			t.Errorf("Mask(%q) = %q, want %q", raw, got, want)
		}
	}
}

// FuzzPassword checks that an unescaped password is either read as one or
// refused, and is never shown.
func FuzzPassword(f *testing.F) {
	for _, middle := range []string{"", "/", "?", "#", "@", "%", " ", "?a=b&", "://", "password="} {
		f.Add(middle)
	}
	f.Fuzz(func(t *testing.T, middle string) {
		raw := "redis://user:1234" + middle + "5678@host"
		shown := Mask(raw)
		if u, _, err := Parse(raw, "redis"); err != nil {
			shown += err.Error()
		} else {
			shown += (&url.URL{Host: u.Host, Path: u.Path, RawQuery: u.RawQuery}).String()
		}
		if strings.Contains(shown, "1234") || strings.Contains(shown, "5678") {
			t.Errorf("%q shows as %q", raw, shown)
		}
	})
}
