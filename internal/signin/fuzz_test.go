package signin

import (
	"bytes"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"
)

// authority finds the host as the URL standard does for http and https, which
// is more forgiving than net/url.
var authority = regexp.MustCompile(`(?is)^(?:https?:)?[/\\]{2,}(?:[^/\\?#]*@)?([^/\\?#:]*)`)

func FuzzReturnAddress(f *testing.F) {
	for _, seed := range []string{"/a?b=c#d", "//evil.test", `/\evil.test`, "/\t/x", "https://app.example.com/x", "https://a.example.com:1@b", "HTTPS://é.example.com"} {
		f.Add(seed)
	}
	public := &url.URL{Scheme: "https", Host: "app.example.com"}
	f.Fuzz(func(t *testing.T, rd string) {
		got := safeReturn(rd, public, "example.com", []string{"http://spa.example.com:8080"})
		if strings.ContainsFunc(got, func(r rune) bool { return r <= ' ' || r > '~' }) {
			t.Fatalf("%q is not fit for a header", got)
		}
		if m := authority.FindStringSubmatch(got); m != nil {
			if !strings.HasSuffix("."+strings.ToLower(m[1]), ".example.com") {
				t.Fatalf("%q leads to %q", got, m[1])
			}
		} else if got != "" && got[0] != '/' {
			t.Fatalf("%q is neither a path nor a web address", got)
		}
	})
}

func FuzzAuthRequest(f *testing.F) {
	f.Add((&authRequest{started: time.UnixMilli(1), provider: "idp", nonce: "n", verifier: "v", returnTo: "/", user: "ann"}).encode())
	f.Fuzz(func(t *testing.T, plain []byte) {
		var first, second authRequest
		if first.decode(plain) && (!second.decode(first.encode()) || !bytes.Equal(first.encode(), second.encode())) {
			t.Fatalf("%+v came back as %+v", first, second)
		}
	})
}
