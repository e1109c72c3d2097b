package config

import (
	"errors"
	"fmt"
	"io"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// A document is a YAML file being read. We walk its nodes ourselves so that
// every error has a line, and no error quotes a value.
type document struct {
	path string
	env  map[string]string
	budget
	// providerNames are in the order of the file.
	providerNames []string
}

func (s *Settings) readYAML(path, text string, env map[string]string) error {
	var root yaml.Node
	decoder := yaml.NewDecoder(strings.NewReader(text))
	if err := decoder.Decode(&root); errors.Is(err, io.EOF) {
		s.emptyFile = path
		return nil
	} else if err != nil {
		return syntaxError(path, text, err)
	}
	d := &document{path: path, env: env}
	defer func() { s.providerOrder = d.providerNames }()
	for {
		var next yaml.Node
		switch err := decoder.Decode(&next); {
		case errors.Is(err, io.EOF):
			return d.readStruct(root.Content[0], reflect.ValueOf(s).Elem(), s.sources)
		case err != nil:
			return syntaxError(path, text, err)
		case !isNull(next.Content[0]):
			return d.errorf(&next, "a second YAML document would be ignored: remove the --- line")
		}
	}
}

var (
	indentingTab = regexp.MustCompile(`(?m)^ *\t`)
	quotedAnchor = regexp.MustCompile(`unknown anchor '.*' referenced`)
)

func syntaxError(path, text string, err error) error {
	message := quotedAnchor.ReplaceAllString(strings.TrimPrefix(err.Error(), "yaml: "), "a value that starts with * needs quotes")
	switch {
	case strings.Contains(message, "exceeded max depth"):
		message += " (lists and maps are nested too deeply: check the brackets and the indentation)"
	case indentingTab.MatchString(text):
		message += " (YAML is indented with spaces, not tabs)"
	case strings.Contains(text, "```"):
		message += " (remove the ``` lines)"
	case strings.Contains(text, "\u00a0"):
		message += " (the file has no-break spaces: replace them with plain ones)"
	case strings.Contains(message, "cannot start any token") || strings.Contains(message, "expected alphabetic or numeric"):
		message += " (a value that starts with @ or * needs quotes)"
	}
	return fmt.Errorf("%s: %s", path, message)
}

func (d *document) at(n *yaml.Node) string { return fmt.Sprintf("%s:%d", d.path, n.Line) }

func (d *document) errorf(n *yaml.Node, format string, args ...any) error {
	return fmt.Errorf("%s: %w", d.at(n), fmt.Errorf(format, args...))
}

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.Tag == "!!null" }

func resolve(n *yaml.Node) *yaml.Node {
	if n.Kind == yaml.AliasNode {
		return n.Alias
	}
	return n
}

// eachPair calls visit for each key of a map, after those of any map merged in with <<.
// Two keys with one identity are a mistake.
func (d *document) eachPair(n *yaml.Node, depth int, identity func(key string) string, visit func(k, v *yaml.Node) error) error {
	n = resolve(n)
	if isNull(n) {
		return nil
	}
	if n.Kind != yaml.MappingNode {
		return d.errorf(n, `expected lines like "name: value" here`)
	}
	if depth > 8 {
		return d.errorf(n, "the aliases are nested too deeply: merge (<<) at most 8 levels, and no map into itself")
	}
	if err := d.spend(len(n.Content), 0); err != nil {
		return d.errorf(n, "%w", err)
	}
	for i := 0; i < len(n.Content); i += 2 {
		if n.Content[i].Tag != "!!merge" {
			continue
		}
		merged := []*yaml.Node{n.Content[i+1]}
		if merged[0].Kind == yaml.SequenceNode {
			merged = merged[0].Content
		}
		d.visits += len(merged)
		for _, m := range slices.Backward(merged) { // the first wins
			if err := d.eachPair(m, depth+1, identity, visit); err != nil {
				return err
			}
		}
	}
	lines := map[string]int{}
	for i := 0; i < len(n.Content); i += 2 {
		k := n.Content[i]
		if k.Tag == "!!merge" {
			continue
		}
		if err := d.spend(0, len(k.Value)); err != nil {
			return d.errorf(k, "%w", err)
		}
		name := identity(k.Value)
		if first, twice := lines[name]; twice {
			return d.errorf(k, "%s is already set on line %d", quoteKey(k.Value), first)
		}
		lines[name] = k.Line
		if err := visit(k, resolve(n.Content[i+1])); err != nil {
			return err
		}
	}
	return nil
}

// settingOf is the identity of one of our keys. A secret and its file are one setting.
func settingOf(name string) string { return strings.TrimSuffix(normalKey(name), "file") }

// nameOf is the identity of a key that the operator chose. Many apps read X-User and x_user as one header.
func nameOf(name string) string { return key(strings.ToLower(strings.TrimSpace(name))) }

// normalKey makes client_id, client-id, Client_ID and clientId one key.
func normalKey(name string) string { return separators.Replace(strings.ToLower(name)) }

var separators = strings.NewReplacer("_", "", "-", "", " ", "")

// quoteKey returns a key for a message. With no space after its colon, a line
// is all key, and the rest of it may be a secret.
func quoteKey(name string) string {
	if end := strings.IndexAny(name, ":= "); end >= 0 {
		name = name[:end]
	}
	return fmt.Sprintf("%q", name[:min(len(name), 24)])
}
