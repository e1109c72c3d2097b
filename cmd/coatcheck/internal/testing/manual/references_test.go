package manual

import (
	"fmt"
	"os"
	"path"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
)

var (
	link        = regexp.MustCompile(`\]\(([^)\s]+)|(?:src|srcset|href)="([^"]+)"|(?m)^\[[^\]]+\]: (\S+)`)
	codeSpan    = regexp.MustCompile("`[^`\n]+`")
	heading     = regexp.MustCompile(`(?m)^#+ (.*)`)
	notInAnchor = regexp.MustCompile(`[^\pL\pN_ -]`)
)

// anchors returns those that GitHub gives to a page's headings.
func anchors(p page) map[string]bool {
	all := map[string]bool{}
	for _, m := range heading.FindAllStringSubmatch(p.prose, -1) {
		first := strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(m[1]), ""), " ", "-")
		anchor := first
		for n := 1; all[anchor]; n++ {
			anchor = fmt.Sprint(first, "-", n)
		}
		all[anchor] = true
	}
	return all
}

func TestLinksResolve(t *testing.T) {
	eachPage(t, func(t *testing.T, p page) {
		for _, m := range link.FindAllStringSubmatch(codeSpan.ReplaceAllString(p.prose, ""), -1) {
			target := m[1] + m[2] + m[3]
			if strings.Contains(target, ":") {
				continue
			}
			file, anchor, _ := strings.Cut(target, "#")
			if file == "" {
				file = path.Base(p.path)
			}
			file = path.Join(path.Dir(p.path), file)
			if _, err := os.Stat(filepath.Join(root, file)); err != nil || !filepath.IsLocal(file) {
				t.Errorf("%s: no such file in the repository", target)
			} else if anchor != "" && !anchors(parsePage(file, files(t)[file]))[anchor] {
				t.Errorf("%s: no such heading", target)
			}
		}
	})
}

var (
	testName     = regexp.MustCompile(`\b(?:Test|Fuzz|Benchmark)[A-Z]\w*`)
	variableName = regexp.MustCompile(`\bCOATCHECK_\w+`)
	testFunc     = regexp.MustCompile(`(?m)^func ((?:Test|Fuzz|Benchmark|Example)\w*)\(`)
)

func TestCitedNamesExist(t *testing.T) {
	exists := map[string]bool{}
	for f := range reflect.TypeFor[config.Settings]().Fields() {
		name := "COATCHECK_" + strings.ToUpper(strings.ReplaceAll(f.Tag.Get("name"), "-", "_"))
		_, secret := config.SecretVariable(f.Tag.Get("name"))
		_, file := f.Tag.Lookup("file")
		exists[name], exists[name+"_FILE"] = true, secret || file
	}
	for file, text := range files(t) {
		var names []string
		if strings.HasSuffix(file, "_test.go") {
			for _, m := range testFunc.FindAllStringSubmatch(text, -1) {
				names = append(names, m[1])
			}
		} else if path.Ext(file) == ".go" || path.Ext(file) == "" || strings.HasPrefix(file, "clients/") && strings.Contains(file, "/src/") {
			names = variableName.FindAllString(text, -1)
		}
		for _, name := range names {
			exists[name] = true
		}
	}
	eachPage(t, func(t *testing.T, p page) {
		// In a command, a test's name is a pattern, and is checked as one.
		for _, name := range append(testName.FindAllString(p.prose, -1), variableName.FindAllString(files(t)[p.path], -1)...) {
			if !exists[name] {
				t.Errorf("there is no %s", name)
			}
		}
	})
}
