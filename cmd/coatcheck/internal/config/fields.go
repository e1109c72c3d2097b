package config

import (
	"encoding"
	"errors"
	"fmt"
	"iter"
	"math"
	"os"
	"reflect"
	"strconv"
	"strings"
	"time"

	"github.com/agnivade/levenshtein"

	"github.com/coatcheck/coatcheck/secret"
)

// A field is one setting in a struct. The tag "filled" marks one whose default
// allows more than a file that leaves it empty or 0 can have meant.
type field struct {
	name  string
	tag   reflect.StructTag
	value reflect.Value
}

func fields(v reflect.Value) iter.Seq[field] {
	return func(yield func(field) bool) {
		for f, value := range v.Fields() {
			if name := f.Tag.Get("name"); name != "" && !yield(field{name, f.Tag, value}) {
				return
			}
		}
	}
}

func (f field) has(tag string) bool {
	_, ok := f.tag.Lookup(tag)
	return ok
}

func (f field) isSecret() bool { return f.value.Type() == reflect.TypeFor[secret.String]() }

func (f field) isFlag() bool { return f.tag.Get("kong") != "-" }

// fromFile reports whether the setting may be given as the name of a file that holds it.
func (f field) fromFile() bool { return f.isSecret() || f.has("file") }

func key(name string) string      { return strings.ReplaceAll(name, "-", "_") }
func variable(name string) string { return "COATCHECK_" + strings.ToUpper(key(name)) }

// set parses text into the field. An error does not quote the text.
func (f field) set(text string) (err error) {
	text = strings.TrimSpace(text)
	switch p := f.value.Addr().Interface().(type) {
	case *string:
		*p = text
	case *secret.String:
		*p = secret.String(text)
	case *bool:
		*p, err = parseBool(text)
	case **bool:
		*p = new(bool)
		**p, err = parseBool(text)
	case *int:
		*p, err = strconv.Atoi(strings.TrimSuffix(text, "%"))
		if err != nil {
			err = errors.New("must be a whole number")
		}
	case encoding.TextUnmarshaler:
		err = p.UnmarshalText([]byte(text))
	case *[]string:
		*p = split(text)
	default:
		err = errors.New("must be a list or a map")
	}
	return err
}

func split(text string) (items []string) {
	for item := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == ',' || r == '\n' }) {
		item = strings.TrimSpace(item)
		if item != "" {
			items = append(items, item)
		}
	}
	return items
}

func parseBool(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "true", "yes", "y", "on", "1":
		return true, nil
	case "false", "no", "n", "off", "0":
		return false, nil
	}
	return false, errors.New("must be true or false")
}

// A Duration is written as 90s, 15m, 2h or 7d. A bare number is seconds.
type Duration time.Duration

// UnmarshalText implements [encoding.TextUnmarshaler].
func (d *Duration) UnmarshalText(text []byte) error {
	s := strings.ToLower(strings.ReplaceAll(string(text), " ", ""))
	number, unit := s, time.Second
	if days, ok := strings.CutSuffix(s, "d"); ok {
		number, unit = days, 24*time.Hour
	}
	parsed, err := time.ParseDuration(s)
	if n, e := strconv.ParseFloat(number, 64); e == nil && math.Abs(n*float64(unit)) < math.MaxInt64 {
		parsed, err = time.Duration(n*float64(unit)), nil
	}
	if err != nil || parsed < 0 {
		return errors.New("must be a time like 90s, 15m, 2h or 7d")
	}
	*d = Duration(parsed)
	return nil
}

// An Interval is a [Duration] that can be "off", which is zero.
type Interval Duration

// UnmarshalText implements [encoding.TextUnmarshaler].
func (i *Interval) UnmarshalText(text []byte) error {
	if on, err := parseBool(string(text)); err == nil && !on {
		*i = 0
	} else if err := (*Duration)(i).UnmarshalText(text); err != nil {
		return fmt.Errorf("%w, or off", err)
	}
	return nil
}

// setFromFile sets the field to what a file holds. The error does not name the
// file if that fails to open, in case the secret itself was given by mistake.
func (f field) setFromFile(path string) error {
	text, err := ReadText(strings.TrimSpace(path))
	if unopened, ok := errors.AsType[*os.PathError](err); ok {
		return fmt.Errorf("cannot read the file that it names: %w", unopened.Err)
	}
	if err != nil {
		return err
	}
	text = unquote(text)
	if text == "" {
		return errors.New("the file that it names is empty")
	}
	return f.set(text)
}

// unquote drops the quotes that env files leave around a value.
func unquote(text string) string {
	text = strings.TrimSpace(text)
	if n := len(text); n >= 2 && (text[0] == '"' || text[0] == '\'') && strings.IndexByte(text[1:], text[0]) == n-2 {
		return text[1 : n-1]
	}
	return text
}

// nearest returns the name that is most like word, and how many edits apart they are.
func nearest(word string, names []string) (name string, distance int) {
	word, distance = word[:min(len(word), 100)], math.MaxInt
	for _, candidate := range names {
		if d := levenshtein.ComputeDistance(word, candidate); d < distance {
			name, distance = candidate, d
		}
	}
	return name, distance
}

// IsClose reports whether word could be name, mistyped or cut short.
func IsClose(word, name string) bool {
	distance := levenshtein.ComputeDistance(word[:min(len(word), 100)], name)
	hasTwoSlips := distance == 2 && len(word) >= 5
	isCutShort := len(word) >= 4 && strings.HasPrefix(name, word)
	return distance <= 1 || hasTwoSlips || isCutShort
}
