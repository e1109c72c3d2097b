package config

import (
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const maxFileSize = 1 << 20

// ReadText returns a file of settings or secrets as UTF-8, with no byte order
// mark. It reads UTF-16 that has one, which is what Windows PowerShell writes.
func ReadText(path string) (string, error) { return ReadTextUpTo(path, maxFileSize) }

// ReadTextUpTo is [ReadText] with another limit, in bytes.
func ReadTextUpTo(path string, limit int) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, int64(limit)+1))
	if err != nil {
		return "", err
	}
	if len(data) > limit {
		return "", fmt.Errorf("%s is over %d MiB", path, limit>>20)
	}
	text, _, err := transform.String(unicode.BOMOverride(transform.Nop), string(data))
	if err != nil || strings.ContainsRune(text, 0) {
		return "", fmt.Errorf("%s is not text: save it as UTF-8", path)
	}
	return text, nil
}
