package main

import (
	"regexp"
	"slices"
	"strings"

	"github.com/alecthomas/kong"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
)

// printHelp adds a command's example. Of the server's settings it shows most
// commands only those that say where the records are, though they take them all.
func printHelp(options kong.HelpOptions, parsed *kong.Context) error {
	command := parsed.Selected()
	if command == nil || command.Tag.Get("example") == "" {
		return kong.DefaultHelpPrinter(options, parsed)
	}
	command.Detail = "For example:\n\n\tcoatcheck " + command.Tag.Get("example")
	hidden := false
	for _, flag := range command.Flags {
		if flag.Group != nil && flag.Group.Key != "Storage" && !command.Tag.Has("server") {
			flag.Hidden, hidden = true, true
		}
	}
	if hidden {
		command.Detail += "\n\nGive it the server's settings, most simply with --config. \"coatcheck serve --help\" lists them all."
	}
	return kong.DefaultHelpPrinter(options, parsed)
}

var suggestion = regexp.MustCompile(`^(unknown flag|unexpected argument) (\S+), did you mean (?:one of )?(.*)\?$`)

// dropFarSuggestions keeps only those of the parser's guesses that could be a slip of the hand.
func dropFarSuggestions(message string) string {
	parts := suggestion.FindStringSubmatch(message)
	if parts == nil {
		return message
	}
	guesses := slices.DeleteFunc(strings.Split(parts[3], ", "), func(guess string) bool {
		return !config.IsClose(strings.TrimLeft(parts[2], "-"), strings.Trim(guess, `"-`))
	})
	if len(guesses) == 0 {
		return parts[1] + " " + parts[2]
	}
	return parts[1] + " " + parts[2] + ", did you mean " + strings.Join(guesses, " or ") + "?"
}
