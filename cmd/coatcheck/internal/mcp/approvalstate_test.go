package mcp

import (
	"encoding/hex"
	"os"
	"slices"
	"strings"
	"testing"
	"time"
)

var goldenApprovals = approvals{
	{id: "ONE", call: "hash 1", route: "/mcp", tool: "delete_repo", maxAge: 5 * time.Minute, step: stepAllowed, expires: time.UnixMilli(1e12)},
	{id: "TWO", call: "hash 2", route: "/mcp", tool: "größe", step: stepAsked, expires: time.UnixMilli(2e12)},
}

func TestStoredApprovalsOpenUntilTheyExpire(t *testing.T) {
	text, err := os.ReadFile("testdata/approvals.hex")
	if err != nil {
		t.Fatal(err)
	}
	body, _ := hex.DecodeString(strings.TrimSpace(string(text)))
	c, err := decodeClient(body)
	if err != nil {
		t.Fatal(err)
	}
	for now, want := range map[int64]approvals{1e12 - 1: goldenApprovals, 1e12: goldenApprovals[1:], 2e12: nil} {
		if got := decodeApprovals(c.extension(approvalsTag), time.UnixMilli(now)); !slices.Equal(got, want) {
			t.Errorf("at %d: got %+v", now, got)
		}
	}
}
