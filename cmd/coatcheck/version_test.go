package main

import (
	"runtime/debug"
	"testing"
)

func TestTheVersionNamesItsCommitOnce(t *testing.T) {
	const commit = "0123456789abcdef0123456789abcdef01234567"
	for _, c := range []struct{ release, module, commit, modified, want string }{
		{"", "(devel)", commit, "false", "(devel), commit 0123456789ab"},
		{"", "(devel)", commit, "true", "(devel), commit 0123456789ab with changes"},
		{"1.2.0", "(devel)", commit, "false", "1.2.0, commit 0123456789ab"},
		{"", "v0.0.0-20260101000000-0123456789ab", commit, "false", "v0.0.0-20260101000000-0123456789ab"},
		{"", "v1.2.0", "", "", "v1.2.0"},
	} {
		build := &debug.BuildInfo{
			Main:     debug.Module{Version: c.module},
			Settings: []debug.BuildSetting{{Key: "vcs.revision", Value: c.commit}, {Key: "vcs.modified", Value: c.modified}},
		}
		if got := describeBuild(c.release, build); got != c.want {
			t.Errorf("got %q, want %q", got, c.want)
		}
	}
}
