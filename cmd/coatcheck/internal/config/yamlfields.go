package config

import (
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"strings"

	"go.yaml.in/yaml/v3"
)

func (d *document) readStruct(n *yaml.Node, v reflect.Value, sources map[string]string) error {
	return d.eachPair(n, 0, settingOf, func(k, value *yaml.Node) error {
		var names []string
		for f := range fields(v) {
			if f.name == "config" {
				continue
			}
			names = append(names, key(f.name))
			if f.fromFile() {
				names = append(names, key(f.name)+"_file")
			}
			indirect := f.fromFile() && normalKey(k.Value) == normalKey(f.name+"-file")
			if !indirect && normalKey(k.Value) != normalKey(f.name) {
				continue
			}
			if isNull(value) {
				if value.Anchor != "" {
					return d.errorf(k, "%s: a value that starts with & needs quotes", key(f.name))
				}
				if f.restricts() {
					return d.errorf(k, "%s is empty: give it a value, or remove the line", key(f.name))
				}
				return nil
			}
			if sources != nil {
				sources[f.name] = d.at(k) + ": " + key(f.name)
			}
			return d.readField(f, value, indirect)
		}
		word := key(strings.ToLower(k.Value[:min(len(k.Value), 64)]))
		if meant, _ := nearest(word, names); IsClose(word, meant) {
			return d.errorf(k, "unknown key %s: did you mean %q?", quoteKey(k.Value), meant)
		}
		return d.errorf(k, "unknown key %s: docs/reference/settings.md lists the keys", quoteKey(k.Value))
	})
}

func (d *document) readField(f field, n *yaml.Node, indirect bool) error {
	if f.has("section") {
		return d.readSection(f, n)
	}
	list, isList := f.value.Addr().Interface().(*[]string)
	var err error
	switch {
	case isList && (n.Kind != yaml.ScalarNode || f.tag.Get("sep") == "none"):
		*list, err = d.list(n)
	case indirect:
		err = d.scalar(n, f.setFromFile)
		if err == nil {
			err = d.spend(0, len(f.value.String()))
		}
	case f.has("lines") && n.Kind == yaml.SequenceNode:
		var lines []string
		lines, err = d.list(n)
		f.value.SetString(strings.Join(lines, "\n"))
	default:
		err = d.scalar(n, f.set)
	}
	if err != nil {
		return d.errorf(n, "%s: %w", key(f.name), err)
	}
	if f.has("filled") && f.value.Kind() != reflect.Bool && f.value.IsZero() {
		return d.errorf(n, "%s cannot be empty or 0: give it a value, or remove the line", key(f.name))
	}
	return nil
}

func (d *document) readSection(f field, n *yaml.Node) error {
	t := f.value.Type()
	if t.Kind() == reflect.Struct {
		return d.readStruct(n, f.value, nil)
	}
	if t.Kind() == reflect.Map {
		f.value.Set(reflect.MakeMap(t))
		return d.eachPair(n, 0, nameOf, func(k, value *yaml.Node) error {
			entry := reflect.New(t.Elem()).Elem()
			var lines map[string]string
			if tool, ok := entry.Addr().Interface().(*Tool); ok {
				if value.Kind != yaml.MappingNode {
					return d.errorf(k, "tools: the entry says nothing that we know: write it like export_all: {deny: true}")
				}
				lines = map[string]string{"": d.at(k)}
				tool.Lines = lines
			} else {
				d.providerNames = append(d.providerNames, strings.TrimSpace(k.Value))
			}
			err := d.readStruct(value, entry, lines)
			f.value.SetMapIndex(reflect.ValueOf(strings.TrimSpace(k.Value)), entry)
			return err
		})
	}
	if n.Kind != yaml.SequenceNode {
		return d.errorf(n, `%s must be a list, with "- " before each entry`, key(f.name))
	}
	if err := d.spend(len(n.Content), 0); err != nil {
		return d.errorf(n, "%w", err)
	}
	f.value.Set(reflect.MakeSlice(t, len(n.Content), len(n.Content)))
	for i, item := range n.Content {
		if isNull(resolve(item)) {
			return d.errorf(item, "%s has an empty entry: remove the line", key(f.name))
		}
		var lines map[string]string
		if route, ok := f.value.Index(i).Addr().Interface().(*Route); ok {
			lines = map[string]string{"": d.at(item)}
			route.Lines = lines
		}
		if adoption, ok := f.value.Index(i).Addr().Interface().(*Adoption); ok {
			lines = map[string]string{}
			adoption.Lines = lines
		}
		if err := d.readStruct(item, f.value.Index(i), lines); err != nil {
			return err
		}
	}
	return nil
}

// list reads one value, a list of them, or a map as a list of K=V.
func (d *document) list(n *yaml.Node) (items []string, err error) {
	add := func(prefix string, n *yaml.Node) error {
		return d.scalar(resolve(n), func(text string) error {
			items = append(items, prefix+strings.TrimSpace(text))
			return nil
		})
	}
	switch n.Kind {
	case yaml.MappingNode:
		err = d.eachPair(n, 0, nameOf, func(k, v *yaml.Node) error { return add(k.Value+"=", v) })
	case yaml.SequenceNode:
		items = []string{}
		for i := 0; i < len(n.Content) && err == nil; i++ {
			err = add("", n.Content[i])
		}
	default:
		err = add("", n)
	}
	return items, err
}

var reference = regexp.MustCompile(`\$?\$\{[A-Za-z_]\w*\}`)

// scalar passes a value to set, with each ${NAME} replaced. $${NAME} stays as ${NAME}.
func (d *document) scalar(n *yaml.Node, set func(string) error) (err error) {
	if n.Kind == yaml.MappingNode && n.Style == yaml.FlowStyle {
		return errors.New("must be a single value: one that starts with { needs quotes")
	}
	if n.Kind != yaml.ScalarNode {
		return errors.New("must be a single value")
	}
	if !strings.HasPrefix(n.Tag, "!!") {
		return errors.New("a value that starts with ! needs quotes")
	}
	size := 0
	text := reference.ReplaceAllStringFunc(n.Value, func(match string) string {
		if strings.HasPrefix(match, "$$") {
			return match[1:]
		}
		value, ok := d.env[match[2:len(match)-1]]
		size += len(value)
		if !ok {
			err = fmt.Errorf("the variable in %s is not set", match)
		} else if size > maxFileSize {
			err, value = errors.New("its variables add up to over 1 MiB"), ""
		}
		return unquote(value)
	})
	if err != nil {
		return err
	}
	// A list may be one value with commas.
	if err := d.spend(1+strings.Count(text, ","), max(len(text), len(n.Value))); err != nil {
		return err
	}
	return set(text)
}
