package config

import "errors"

// An alias is a few bytes that stand for any amount of the file. These bound what it can multiply.
const (
	maxVisits = 200_000
	maxText   = 2 << 20
)

var errTooMuch = errors.New("with its aliases, variables and secrets' files filled in, the file is too large (over 2 MiB or 200,000 values): repeat less")

// A budget counts what has been read from a document, as often as it was read.
type budget struct{ visits, text int }

func (b *budget) spend(visits, text int) error {
	b.visits += visits
	b.text += text
	if b.visits > maxVisits || b.text > maxText {
		return errTooMuch
	}
	return nil
}
