package serve

import (
	"context"
	"fmt"
	"strings"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/secret"
)

// assertionFrom returns what reads a client assertion from a file, anew each
// time, since its issuer replaces it. It is nil if there is no path.
func assertionFrom(path string) (func(context.Context) (secret.String, error), error) {
	if path == "" {
		return nil, nil
	}
	read := func(context.Context) (secret.String, error) {
		text, err := config.ReadText(path)
		if err != nil {
			return "", fmt.Errorf("the client assertion's file: %w", err)
		}
		words := strings.Fields(text)
		if len(words) != 1 || strings.HasPrefix(words[0], "{") {
			return "", fmt.Errorf("%s must hold one JWT, and nothing else", path)
		}
		return secret.String(words[0]), nil
	}
	_, err := read(context.Background())
	return read, err
}
