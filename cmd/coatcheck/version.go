package main

import (
	"cmp"
	"fmt"
	"runtime/debug"
	"strings"
)

// version is set by the release build.
var version string

type versionCommand struct{}

func (versionCommand) Run(in *invocation) error {
	build, _ := debug.ReadBuildInfo() // every build with modules has it
	_, err := fmt.Fprintln(in.stdout, "coatcheck", describeBuild(version, build))
	return err
}

// describeBuild returns the version, and the commit if Go has noted one that the version does not name.
func describeBuild(release string, build *debug.BuildInfo) string {
	const shortCommit = 12 // as in a pseudo-version
	text, noted := cmp.Or(release, build.Main.Version), map[string]string{}
	for _, setting := range build.Settings {
		noted[setting.Key] = setting.Value
	}
	commit := noted["vcs.revision"][:min(shortCommit, len(noted["vcs.revision"]))]
	switch {
	case strings.Contains(text, commit):
		return text
	case noted["vcs.modified"] == "true":
		return text + ", commit " + commit + " with changes"
	default:
		return text + ", commit " + commit
	}
}
