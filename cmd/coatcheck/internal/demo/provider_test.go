package demo

import (
	"context"
	"io"
	"net"
	"strings"
	"testing"
)

// Package e2e signs in at the provider, as the manual's start pages do.

func TestOnlyLoopbackIsAccepted(t *testing.T) {
	for address, want := range map[string]bool{
		"": true, "127.0.0.1:4181": true, "localhost:4181": true, "[::1]:4181": true,
		":4181": false, "0.0.0.0:4181": false, "[::]:4181": false, "id.example:4181": false,
	} {
		if err := checkLoopback(address); (err == nil) != want {
			t.Errorf("%q: %v", address, err)
		}
	}
}

func TestTheProviderSaysWhyItCannotListen(t *testing.T) {
	taken, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer taken.Close()
	ended, end := context.WithCancel(t.Context()) // so that a provider which does start returns
	end()
	for address, want := range map[string]string{taken.Addr().String(): "choose another address", "no-port": "needs a loopback address"} {
		if err := RunProvider(ended, address, io.Discard); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", address, err)
		}
	}
}
