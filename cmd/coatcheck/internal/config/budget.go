package config

import (
	"errors"

	"go.yaml.in/yaml/v3"
)

// An alias is a few bytes that stand for any amount of the file. These bound what it can multiply.
const (
	maxAliases = 2000
	maxVisits  = 200_000
	maxText    = 2 << 20
	// maxDepth is far beyond any setting's.
	maxDepth = 32
)

var errTooMuch = errors.New("with its aliases, variables and secrets' files filled in, the file is too large (over 2 MiB or 200,000 values): repeat less")

// A budget counts what has been read from a document, as often as it was read.
type budget struct{ aliases, visits, text int }

func (b *budget) spend(visits, text int) error {
	b.visits += visits
	b.text += text
	if b.visits > maxVisits || b.text > maxText {
		return errTooMuch
	}
	return nil
}

// checkShape refuses too many aliases and too deep a nesting, without following any alias.
func (d *document) checkShape(n *yaml.Node, depth int) error {
	if n.Kind == yaml.AliasNode {
		d.aliases++
	}
	if d.aliases > maxAliases {
		return d.errorf(n, "the file has over %d aliases (*name): write the values out, or repeat less", maxAliases)
	}
	if depth > maxDepth {
		return d.errorf(n, "lists and maps are nested over %d deep: check the brackets and the indentation", maxDepth)
	}
	for _, child := range n.Content {
		if err := d.checkShape(child, depth+1); err != nil {
			return err
		}
	}
	return nil
}
