package main

import (
	"fmt"
	"os"
	"strings"
	"testing"
)

// Package e2e installs this platform's packages, and uses them.
func TestThePlatformsAreThoseOfTheArchives(t *testing.T) {
	settings, err := os.ReadFile("../../.goreleaser.yaml")
	if err != nil {
		t.Fatal(err)
	}
	if want := "targets: " + strings.ReplaceAll(fmt.Sprint(platforms), " ", ", "); !strings.Contains(string(settings), want) {
		t.Errorf(".goreleaser.yaml lacks %q", want)
	}
}
