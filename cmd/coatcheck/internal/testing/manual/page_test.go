// Package manual holds the manual to the code. It reads every Markdown file
// in the repository, and checks each fenced block by its language:
//
//	go    Its lines are in a compiled Go file, in order and together, apart from
//	      indentation and blank lines. A line "// ..." skips any number.
//	yaml  It loads as coatcheck's settings, with every ${VARIABLE} set, and its
//	      providers, routes and rules are accepted. Or it is part of a file in
//	      the repository, as below.
//	json  It is well formed.
//	sh    Its commands, flags and paths exist: see commands_test.go.
//	text, mermaid
//	      It is not checked.
//	any other
//	      It is part of a file in the repository, as for go.
//
// Everywhere, relative links and their anchors must resolve, and each name like
// TestThis, FuzzThat or COATCHECK_THIS must exist. A command like `coatcheck
// keys new` in running text must parse.
package manual

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
)

const root = "../../../../.."

// readFiles returns the repository's text files, by their slash-separated paths.
var readFiles = sync.OnceValues(func() (map[string]string, error) {
	files := map[string]string{}
	return files, fs.WalkDir(os.DirFS(root), ".", func(path string, d fs.DirEntry, err error) error {
		if err == nil && (d.Name() == ".git" || d.Name() == "node_modules") && d.IsDir() {
			return fs.SkipDir
		}
		if err != nil || !d.Type().IsRegular() {
			return err
		}
		data, err := os.ReadFile(filepath.Join(root, path))
		if text := string(data); !strings.ContainsRune(text, 0) {
			files[path] = text
		}
		return err
	})
})

func files(t *testing.T) map[string]string {
	t.Helper()
	all, err := readFiles()
	must(t, err)
	return all
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A page is a Markdown file.
type page struct {
	path   string
	blocks []block
	// prose is the rest, with the same line numbers.
	prose string
}

type block struct {
	language, text string
	line           int
}

var fence = regexp.MustCompile("^( *)```(\\S*)")

func parsePage(path, text string) page {
	p := page{path: path}
	var prose strings.Builder
	var open *block
	indent, number := "", 0
	for line := range strings.Lines(text) {
		number++
		m := fence.FindStringSubmatch(line)
		switch {
		case m != nil && open == nil:
			open, indent = &block{language: m[2], line: number}, m[1]
		case m != nil:
			p.blocks, open = append(p.blocks, *open), nil
		case open != nil:
			open.text += strings.TrimPrefix(line, indent)
		default:
			prose.WriteString(strings.TrimSuffix(line, "\n"))
		}
		prose.WriteByte('\n')
	}
	p.prose = prose.String()
	return p
}

func eachPage(t *testing.T, test func(*testing.T, page)) {
	found := false
	for path, text := range files(t) {
		if strings.HasSuffix(path, ".md") {
			found = true
			t.Run(path, func(t *testing.T) { test(t, parsePage(path, text)) })
		}
	}
	if !found {
		t.Fatal("there are no pages")
	}
}
