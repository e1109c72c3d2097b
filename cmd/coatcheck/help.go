package main

import (
	"regexp"
	"slices"
	"strings"

	"github.com/alecthomas/kong"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
)

const helpAll = "--help-all"

// helpPrinter adds a command's example. Unless all are asked for, it shows only the server's common
// settings, and for most commands only those that say where the records are, though they take them all.
func helpPrinter(all bool) kong.HelpPrinter {
	return func(options kong.HelpOptions, parsed *kong.Context) error {
		command := parsed.Selected()
		if command == nil || command.Tag.Get("example") == "" {
			return kong.DefaultHelpPrinter(options, parsed)
		}
		isServer, hidden := command.Tag.Has("server"), false
		for _, flag := range command.Flags {
			if all || flag.Group == nil {
				continue
			}
			isShown := flag.Group.Key == "Storage"
			if isServer {
				isShown = flag.Tag.Has("common")
			}
			flag.Hidden, hidden = !isShown, hidden || !isShown
		}
		command.Detail = "For example:\n\n\tcoatcheck " + command.Tag.Get("example")
		switch {
		case hidden && isServer:
			command.Detail += "\n\nThese are the settings that most people need. " + helpAll + " lists every flag."
		case hidden:
			command.Detail += "\n\nGive it the server's settings, most simply with --config. " + helpAll + " lists them."
		}
		return kong.DefaultHelpPrinter(options, parsed)
	}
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
