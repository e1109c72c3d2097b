package config

import (
	"cmp"
	"fmt"
	"iter"
	"reflect"
	"slices"
	"strings"
)

// Load returns the settings that the sources add up to. Of flags it takes only
// those whose names are given. Environ is as from [os.Environ].
func Load(flags *Settings, given []string, environ []string) (*Settings, error) {
	return load(flags, given, environ, (*Settings).readAliases)
}

// load calls complete with what the three sources have given.
func load(flags *Settings, given, environ []string, complete func(s *Settings, env map[string]string) error) (*Settings, error) {
	env := map[string]string{}
	for _, pair := range environ {
		if name, value, _ := strings.Cut(pair, "="); strings.TrimSpace(value) != "" {
			env[name] = value
		}
	}
	s := Defaults()
	var file string
	if path := cmp.Or(flags.Config, unquote(env[variable("config")])); !isBlank(path) {
		var err error
		file, err = ReadText(path)
		if err != nil {
			return nil, fmt.Errorf("--config: %w", err)
		}
		if err := s.readYAML(path, file, env); err != nil {
			return nil, err
		}
	}
	if err := s.checkVariables(environ, file); err != nil {
		return nil, err
	}
	if err := s.readVariables(env); err != nil {
		return nil, err
	}
	for flag := range fields(reflect.ValueOf(flags).Elem()) {
		if slices.Contains(given, flag.name) {
			s.field(flag.name).value.Set(flag.value)
			s.sources[flag.name] = "--" + flag.name
			if err := s.checkRepeat(flag, given); err != nil {
				return nil, err
			}
		}
	}
	if err := complete(s, env); err != nil {
		return nil, err
	}
	if err := s.checkFilled(); err != nil {
		return nil, err
	}
	if err := s.check(); err != nil {
		return nil, err
	}
	return s, nil
}

// Defaults returns the settings of a binary that is given none.
func Defaults() *Settings {
	s := &Settings{sources: map[string]string{}}
	for f := range s.fields() {
		if preset := f.tag.Get("preset"); preset != "" {
			if err := f.set(preset); err != nil {
				panic(err) // a mistake in a struct tag
			}
		}
	}
	return s
}

func (s *Settings) fields() iter.Seq[field] { return fields(reflect.ValueOf(s).Elem()) }

func (s *Settings) field(name string) field {
	for f := range s.fields() {
		if f.name == name {
			return f
		}
	}
	panic("no setting is named " + name)
}

// Errorf returns an error that names a setting as the operator gave it.
func (s *Settings) Errorf(name, format string, args ...any) error {
	source := s.sources[name]
	switch f := s.field(name); {
	case source != "":
	case f.has("section"):
		source = key(name)
	case !f.isFlag():
		source = variable(name)
	default:
		source = "--" + name
	}
	return fmt.Errorf("%s: %w", source, fmt.Errorf(format, args...))
}

func (s *Settings) readVariables(env map[string]string) error {
	for f := range s.fields() {
		if f.has("section") {
			continue
		}
		source, err := f.readVariable(variable(f.name), env)
		if err != nil {
			return err
		}
		if source != "" {
			s.sources[f.name] = source
		}
	}
	return nil
}

// readVariable sets the field from a variable or its _FILE twin, and returns which.
func (f field) readVariable(name string, env map[string]string) (source string, err error) {
	text, direct := env[name]
	path, hasFile := env[name+"_FILE"]
	indirect := hasFile && f.fromFile()
	switch {
	case direct && indirect:
		return "", fmt.Errorf("%s and %[1]s_FILE are both set: keep one", name)
	case direct:
		source, err = name, f.set(unquote(text))
	case indirect:
		source, err = name+"_FILE", f.setFromFile(unquote(path))
	}
	if err != nil {
		err = fmt.Errorf("%s: %w", source, err)
	}
	return source, err
}

// SecretVariable returns the variable of the named setting, if that is a secret.
func SecretVariable(name string) (string, bool) {
	for f := range new(Settings).fields() {
		if f.name == name && f.isSecret() {
			return variable(name), true
		}
	}
	return "", false
}
