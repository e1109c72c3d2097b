package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/convert/oauth2proxy"
)

// expand rewrites the other ways in which people ask for help or the version.
func expand(args []string) []string {
	switch {
	case len(args) == 0:
		return []string{"--help"}
	case slices.Contains(args, helpAll):
		return expand(append(slices.DeleteFunc(slices.Clone(args), func(arg string) bool { return arg == helpAll }), "--help"))
	case args[0] == "help":
		return append(args[1:len(args):len(args)], "--help")
	case args[0] == "--version":
		return []string{"version"}
	case len(args) > 2 && args[0] == "legacy" && args[1] == "config" && (slices.Contains(args, "--help") || slices.Contains(args, "-h")):
		return []string{"legacy", "config", "--help"} // its other flags are not ours
	}
	return args
}

// usageError words a fault in the command line. The parser quotes a stray
// argument, which may be a store's URL with its password.
func usageError(err error) string {
	text := dropFarSuggestions(err.Error())
	if flag, ok := strings.CutPrefix(text, "unknown flag --"); ok {
		flag, _, _ = strings.Cut(flag, ",")
		if variable, ok := config.SecretVariable(flag); ok {
			return fmt.Sprintf("--%s would show in a process list: set %s or %[2]s_FILE", flag, variable)
		}
		if oauth2proxy.HasFlag(flag) {
			return fmt.Sprintf(`--%s is a flag of oauth2-proxy: give its flags to "coatcheck legacy config oauth2-proxy", which prints our settings`, flag)
		}
	}
	if strings.HasPrefix(text, "unexpected argument") && strings.Contains(text, "://") {
		text = "unexpected argument: a URL goes after its flag, such as --store"
	}
	return text + " (see --help)"
}
