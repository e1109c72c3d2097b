package oauth2proxy

import (
	"encoding/csv"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/BurntSushi/toml"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
)

// A source is oauth2-proxy's settings. No error of this file quotes a value, which may be a secret.
type source struct {
	// values go by key. Only a list has more than one item, and a switch is "true" or "false".
	values map[string][]string
	// unknown are the names that are no option.
	unknown []string
}

// read gives flags precedence over variables, and those over the file, as oauth2-proxy does.
func read(args, environ []string) (*source, error) {
	flags := &source{values: map[string][]string{}}
	if err := flags.readFlags(args); err != nil {
		return nil, err
	}
	s := &source{values: map[string][]string{}, unknown: flags.unknown}
	if path := flags.values["config"]; path != nil {
		if err := s.readFile(path[0]); err != nil {
			return nil, err
		}
	}
	if err := s.readVariables(environ); err != nil {
		return nil, err
	}
	maps.Copy(s.values, flags.values)
	delete(s.values, "config")
	if len(s.values) == 0 && len(s.unknown) == 0 {
		return nil, errors.New("there are no settings to convert: give oauth2-proxy's .cfg file, its flags or its OAUTH2_PROXY_* variables")
	}
	return s, s.checkSizes()
}

// set takes an option's value as one text, in which commas separate a list's items.
func (s *source) set(o option, value string) error {
	switch {
	case o.kind == text:
		s.values[o.key] = []string{value}
	case o.kind == list && value == "":
		s.values[o.key] = nil
	case o.kind == list:
		s.values[o.key] = strings.Split(value, ",")
	default:
		isOn, err := strconv.ParseBool(value)
		if err != nil {
			return errors.New("must be true or false")
		}
		s.values[o.key] = []string{strconv.FormatBool(isOn)}
	}
	return nil
}

func (s *source) readFlags(args []string) error {
	for i := 0; i < len(args); i++ {
		if args[i] == "--" {
			continue
		}
		name, value, hasValue := strings.Cut(strings.TrimLeft(args[i], "-"), "=")
		if !strings.HasPrefix(args[i], "-") {
			if i > 0 && args[i-1] != "--" {
				return fmt.Errorf("argument %d belongs to no flag: put the file first, and write a switch like --cookie-secure=false", i+1)
			}
			name, value, hasValue = "config", args[i], true
		}
		o, known := byFlag(name)
		valueFollows := !hasValue && i+1 < len(args)
		switch {
		case !known:
			s.unknown = append(s.unknown, "--"+name)
			if valueFollows && !strings.HasPrefix(args[i+1], "-") {
				i++
			}
			continue
		case hasValue:
		case o.kind == onByDefault || o.kind == offByDefault:
			value = "true"
		case valueFollows:
			i++
			value = args[i]
		default:
			return fmt.Errorf("--%s needs a value", name)
		}
		if err := s.addFlag(o, value); err != nil {
			return fmt.Errorf("--%s: %w", name, err)
		}
	}
	return nil
}

// addFlag is set, except that a list's flag repeats, and its items may be in quotes.
func (s *source) addFlag(o option, value string) error {
	if o.key == "config" && s.values[o.key] != nil {
		return errors.New("give only one file")
	}
	if o.kind != list {
		return s.set(o, value)
	}
	var items []string
	if value != "" {
		var err error
		items, err = csv.NewReader(strings.NewReader(value)).Read()
		if err != nil {
			return errors.New("its quotes must be as in CSV")
		}
	}
	s.values[o.key] = append(s.values[o.key], items...)
	return nil
}

// Kubernetes sets these for a service named oauth2-proxy.
var isServiceLink = regexp.MustCompile(`^(\w+_)?(service_host|service_port(_\w+)?|port(_\d+_\w+)?)$`).MatchString

func (s *source) readVariables(environ []string) error {
	for _, pair := range environ {
		name, value, _ := strings.Cut(pair, "=")
		key, theirs := strings.CutPrefix(name, "OAUTH2_PROXY_")
		key = strings.ToLower(key)
		if !theirs || value == "" || isServiceLink(key) {
			continue
		}
		o, known := byKey(key)
		if !known || key == "config" {
			s.unknown = append(s.unknown, name)
		} else if err := s.set(o, value); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}

func (s *source) readFile(path string) error {
	content, err := config.ReadText(path)
	if err != nil {
		return err
	}
	var file map[string]any
	content = strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(content)
	if line := nestedLine(content); line > 0 {
		return syntaxError(path, content, toml.ParseError{Position: toml.Position{Line: line}})
	}
	if _, err := toml.Decode(content, &file); err != nil {
		return syntaxError(path, content, err)
	}
	for _, name := range slices.Sorted(maps.Keys(file)) {
		o, known := byKey(strings.ToLower(name))
		if !known || o.key == "config" {
			s.unknown = append(s.unknown, name)
			continue
		}
		if _, taken := s.values[o.key]; taken {
			return fmt.Errorf("%s: %s is set twice", path, o.key)
		}
		if err := s.setFromFile(o, file[name]); err != nil {
			return fmt.Errorf("%s: %s: %w", path, o.key, err)
		}
	}
	return nil
}

func (s *source) setFromFile(o option, value any) error {
	items, isList := value.([]any)
	if !isList {
		items = []any{value}
	}
	var texts []string
	for _, item := range items {
		switch item.(type) {
		case string, bool, int64:
			texts = append(texts, fmt.Sprint(item))
		default:
			return errors.New("must be text in quotes")
		}
	}
	switch {
	case !isList:
		return s.set(o, texts[0])
	case o.kind != list:
		return errors.New("must be one value, and not a list")
	}
	s.values[o.key] = texts
	return nil
}

// syntaxError leaves out the parser's own message, which quotes the file.
func syntaxError(path, content string, err error) error {
	failure, _ := errors.AsType[toml.ParseError](err)
	advice := `each line must be like name = "value", name = ["a", "b"] or name = true, with true and false in lower case`
	switch {
	case strings.Contains(failure.Message, "already been defined"):
		advice = "this option is set twice"
	case strings.Contains(failure.Message, "escape"):
		advice = `write a backslash as \\, or put the value in single quotes`
	case strings.Contains(failure.Message, "UTF-8"):
		advice = "save it as UTF-8"
	case strings.ContainsAny(content, "“”‘’\u00a0"):
		advice = "replace its curly quotes and no-break spaces with plain ones"
	case strings.Contains(content, "```"):
		advice = "remove the ``` lines"
	case strings.Contains(content, "OAUTH2_PROXY_"):
		advice += "; variables are read from the environment, and not from a file"
	}
	return fmt.Errorf("%s:%d: this is not TOML, as oauth2-proxy's .cfg file is: %s", path, failure.Position.Line, advice)
}
