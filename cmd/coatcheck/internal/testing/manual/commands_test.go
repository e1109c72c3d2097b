package manual

// The manual's commands are read, and not run. A command is a line of an sh
// block, or a code span in running text.
//
//	coatcheck   must be parsed by the real binary, also as ./coatcheck and go run
//	            ./cmd/coatcheck. In a block, the flags of serve must be settings
//	            that it would start with.
//	go          must name packages, tests and flags that exist.
//	all others  in a block must name only paths that exist, where they look like
//	            the repository's.

import (
	"fmt"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/alecthomas/kong"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve"
)

func TestCommands(t *testing.T) {
	binary := filepath.Join(t.TempDir(), "coatcheck")
	if out, err := exec.CommandContext(t.Context(), "go", "build", "-buildvcs=false", "-o", binary, root+"/cmd/coatcheck").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	eachPage(t, func(t *testing.T, p page) {
		for _, c := range commandsOf(p) {
			if err := c.check(t, binary); err != nil {
				t.Errorf("%s: %v", strings.Join(c.words, " "), err)
			}
		}
	})
	t.Run("wrong ones are caught", func(t *testing.T) {
		for _, line := range []string{
			"coatcheck keys rotate", "coatcheck doctor \\\n --absent", "A=b ./coatcheck demo --absent", "true | go run ./cmd/coatcheck absent",
			"coatcheck serve --issuer https://id.example --client-id a",
			"go test ./absent", "go test ./vault -run TestAbsent", "go test ./vault -absent", "cat deploy/absent",
		} {
			commands := commandsOf(page{blocks: []block{{language: "sh", text: line}}})
			if !slices.ContainsFunc(commands, func(c command) bool { return c.check(t, binary) != nil }) {
				t.Errorf("%s passed", line)
			}
		}
	})
}

type command struct {
	words []string
	// inProse is set for a code span, which may be only the start of a command.
	inProse bool
}

var (
	word       = regexp.MustCompile(`(?:'[^']*'|"(?:\\.|[^"\\])*"|[^\s'"])+`)
	assignment = regexp.MustCompile(`^\w+=`)
	unquote    = strings.NewReplacer(`'`, "", `"`, "")
)

func commandsOf(p page) (all []command) {
	for _, b := range p.blocks {
		if b.language != "sh" {
			continue
		}
		for line := range strings.Lines(strings.ReplaceAll(b.text, "\\\n", " ")) {
			for _, words := range splitLine(line) {
				all = append(all, command{words: words})
			}
		}
	}
	for _, span := range codeSpan.FindAllString(p.prose, -1) {
		span = strings.Trim(span, "`")
		isCommand := strings.HasPrefix(span, "coatcheck ") || strings.HasPrefix(span, "go ")
		if isCommand && !strings.Contains(span, `\|`) && !strings.Contains(span, "…") {
			all = append(all, command{words: splitLine(span)[0], inProse: true})
		}
	}
	return all
}

// splitLine returns the words of each command on a line, less quotes,
// assignments, redirections and comments.
func splitLine(line string) [][]string {
	var commands [][]string
	var words []string
	redirected := false
	for _, w := range word.FindAllString(line, -1) {
		if strings.HasPrefix(w, "#") {
			break
		}
		switch {
		case w == "|" || w == "&&" || w == "||" || w == "&":
			commands = append(commands, words)
			words, redirected = nil, false
		case w == "<" || w == ">" || w == ">>":
			redirected = true
		case redirected, len(words) == 0 && assignment.MatchString(w):
		default:
			words = append(words, unquote.Replace(w))
		}
	}
	return slices.DeleteFunc(append(commands, words), func(words []string) bool { return len(words) == 0 })
}

func (c command) check(t *testing.T, binary string) error {
	args := c.words
	switch {
	case path.Base(args[0]) == "coatcheck":
		return c.checkCoatcheck(t, binary, args[1:])
	case len(args) > 2 && slices.Equal(args[:3], []string{"go", "run", "./cmd/coatcheck"}):
		return c.checkCoatcheck(t, binary, args[3:])
	case args[0] == "go" && len(args) > 1 && slices.Contains([]string{"build", "install", "run", "test", "vet"}, args[1]):
		return checkGo(t, args[2:])
	}
	return checkPaths(args)
}

func checkPaths(args []string) error {
	for _, arg := range args {
		first, _, nested := strings.Cut(path.Clean(arg), "/")
		if info, err := os.Stat(filepath.Join(root, first)); nested && first != "" && err == nil && info.IsDir() {
			if matches, _ := filepath.Glob(filepath.Join(root, strings.TrimSuffix(arg, "..."))); matches == nil {
				return fmt.Errorf("there is no %s", arg)
			}
		}
	}
	return nil
}

func (c command) checkCoatcheck(t *testing.T, binary string, args []string) error {
	cmd := exec.CommandContext(t.Context(), binary, append(slices.Clip(args), "--help")...)
	cmd.Dir = t.TempDir()
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%w: %s", err, out)
	}
	if !c.inProse && len(args) > 1 && args[0] == "serve" && !slices.Contains(args, "--help") {
		return checkServe(args[1:])
	}
	return nil
}

// checkServe applies the checks of start-up that need no file and no network.
func checkServe(args []string) error {
	var flags config.Settings
	parsed, err := kong.Must(&flags).Parse(args)
	if err != nil || flags.Config != "" {
		return err
	}
	var given []string
	for _, step := range parsed.Path {
		if step.Flag != nil {
			given = append(given, step.Flag.Name)
		}
	}
	s, err := config.Load(&flags, given, nil)
	if err != nil {
		return err
	}
	return serve.CheckServing(s)
}

var goFlags = strings.Fields("C o race count timeout v short tags ldflags trimpath buildvcs cover coverprofile cpu p benchtime benchmem fuzztime fuzzminimizetime args")

func checkGo(t *testing.T, args []string) error {
	dir := root
	for i, arg := range args {
		name, value, joined := strings.Cut(strings.TrimLeft(arg, "-"), "=")
		if !joined && i+1 < len(args) {
			value = args[i+1]
		}
		switch {
		case strings.HasPrefix(arg, ".") && (i == 0 || args[i-1] != "-bench" && args[i-1] != "-o" && args[i-1] != "-run"):
			if _, err := os.Stat(filepath.Join(dir, strings.TrimSuffix(arg, "..."))); err != nil {
				return err
			}
		case !strings.HasPrefix(arg, "-"):
		case name == "C":
			dir = filepath.Join(dir, value)
		case name == "run" || name == "bench" || name == "fuzz":
			pattern, _, _ := strings.Cut(value, "/")
			if pattern != "^$" && !inGoFiles(t, testFunc, pattern) {
				return fmt.Errorf("no test matches %s", pattern)
			}
		case !slices.Contains(goFlags, name) && !inGoFiles(t, flagDefinition, "^"+regexp.QuoteMeta(name)+"$"):
			return fmt.Errorf("nothing defines the flag %s", name)
		}
	}
	return nil
}

var flagDefinition = regexp.MustCompile(`flag\.\w+\((?:&[\w.]+, )?"([^"]+)"`)

// inGoFiles reports whether find's group matches pattern anywhere in the repository's Go files.
func inGoFiles(t *testing.T, find *regexp.Regexp, pattern string) bool {
	want, err := regexp.Compile(pattern)
	must(t, err)
	for file, text := range files(t) {
		if path.Ext(file) == ".go" && slices.ContainsFunc(find.FindAllStringSubmatch(text, -1), func(m []string) bool { return want.MatchString(m[1]) }) {
			return true
		}
	}
	return false
}
