package config

import (
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strings"
)

// This file refuses the slips that would start a server without a restriction
// that its operator believes it to have.

// restricts reports whether leaving the setting out may allow more than was
// meant. Unlike those tagged "filled", the ones named here may be 0.
func (f field) restricts() bool {
	switch f.name {
	case "config", "idle-timeout", "max-lifetime", "max-sessions", "refresh-grace", "claims-interval",
		"cookie-same-site", "tls-cert", "admin-tls-cert", "kms-strict-key":
		return true
	}
	return f.has("filled")
}

// isBlank reports whether text is what unset variables leave of a value or a list.
func isBlank(text string) bool {
	return strings.TrimSpace(strings.ReplaceAll(unquote(text), ",", "")) == ""
}

// checkFilled refuses a restriction that a flag or the file gives as blank text, or an empty list.
func (s *Settings) checkFilled() error {
	for f := range s.fields() {
		if !f.restricts() || s.sources[f.name] == "" {
			continue
		}
		blank := false
		switch value := f.value.Interface().(type) {
		case string:
			blank = isBlank(value)
		case []string:
			blank = len(value) == 0 || slices.ContainsFunc(value, isBlank)
		}
		if blank {
			return s.Errorf(f.name, "cannot be empty: give it a value, or remove it")
		}
	}
	return nil
}

// checkRepeat refuses a restriction's flag that takes one value, and was given
// several. Of any other such flag it warns.
func (s *Settings) checkRepeat(flag field, given []string) error {
	later := given[slices.Index(given, flag.name)+1:]
	if flag.value.Kind() == reflect.Slice || !slices.Contains(later, flag.name) {
		return nil
	}
	note := "--" + flag.name + " is given more than once, and only the last counts"
	switch {
	case flag.name == "config":
		return fmt.Errorf("%s: join the files, and write --config once", note)
	case flag.restricts():
		return fmt.Errorf("%s: keep one", note)
	case flag.name == "upstream":
		note += ": for several apps, list routes in the --config file"
	}
	s.Notes = append(s.Notes, note)
	return nil
}

var (
	// serviceVariable matches what Kubernetes sets for a service named coatcheck, or coatcheck-anything.
	serviceVariable = regexp.MustCompile(`^COATCHECK_(\w+_)?(SERVICE_HOST|SERVICE_PORT(_\w+)?|PORT(_\d+_(TCP|UDP|SCTP)(_PROTO|_PORT|_ADDR)?)?)$`)
	// printableName stops before the value, which a line like "NAME: value" in an env file makes part of the name.
	printableName = regexp.MustCompile(`^[\w.-]{0,64}`)
)

// checkVariables refuses a variable that looks like ours and that nothing
// reads, and a blank one for a restriction. File is the text of the settings
// file, which may use variables of any name.
func (s *Settings) checkVariables(environ []string, file string) error {
	// These are read by single commands, by our clients, and by the test script.
	known := []string{
		"COATCHECK_LEGACY_SECRETS", "COATCHECK_LEGACY_SECRETS_FILE", "COATCHECK_LEGACY_FROM", "COATCHECK_COPY_TO",
		"COATCHECK_URL", "COATCHECK_BINARY", "COATCHECK_CI_CACHE",
	}
	restrictions, sections := map[string]bool{}, map[string]string{}
	for f := range s.fields() {
		name := variable(f.name)
		if f.has("section") {
			sections[name] = key(f.name)
			continue
		}
		known, restrictions[name] = append(known, name), f.restricts()
		if f.fromFile() {
			known = append(known, name+"_FILE")
		}
	}
	for _, pair := range slices.Sorted(slices.Values(environ)) {
		name, value, _ := strings.Cut(pair, "=")
		if restrictions[name] && isBlank(value) {
			return fmt.Errorf("%s is empty: give it a value, or unset it", name)
		}
		if slices.Contains(known, name) || serviceVariable.MatchString(name) || strings.Contains(file, "${"+name+"}") {
			continue
		}
		shown := printableName.FindString(strings.TrimSpace(name))
		normal := strings.ToUpper(key(shown))
		meant, distance := nearest(normal, known)
		switch {
		case sections[normal] != "":
			return fmt.Errorf("%s cannot be a variable: unset it, and write %s: in the --config file", shown, sections[normal])
		case distance == 0 && shown == meant:
			return fmt.Errorf("a variable has more than %s in its name: write %[1]s=VALUE", meant)
		case distance <= 2:
			return fmt.Errorf("%s is not a setting: did you mean %s?", shown, meant)
		case strings.HasPrefix(normal, "COATCHECK_"):
			return fmt.Errorf("%s is not a setting: unset it, or find its right name in docs/reference/settings.md", shown)
		}
	}
	return nil
}
