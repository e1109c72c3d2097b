package redisurl

import (
	"crypto/x509"
	"testing"
)

func TestTheSystemsCAsAreReadBeforeAnyDial(t *testing.T) {
	system, err := x509.SystemCertPool()
	if err != nil {
		t.Fatal(err)
	}
	config, err := Parse("rediss://127.0.0.1")
	if err != nil {
		t.Fatal(err)
	}
	if !system.Equal(config.Client.TLSConfig.RootCAs) {
		t.Error("the client does not start with the system's CAs")
	}
}
