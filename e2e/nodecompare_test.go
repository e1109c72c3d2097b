package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// The programs in node/compare hold the Node client to express-session and @fastify/session.
func TestNodeAgainstTheOriginals(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(string(newNodeProject(t)), "compare")
	must(t, os.CopyFS(dir, os.DirFS("node/compare")))
	// A copy, so that the test cache knows what the result depends on.
	manual, err := os.ReadFile("../docs/reference/node.md")
	must(t, err)
	api := testserver.FreeAddr(t)
	serveAPI(t, "--admin-listen", api, "--config", writeFile(t, "coatcheck.yaml", appSettings))
	awaitSessionAPI(t, testserver.NewClient(t), "http://"+api)
	env := append(os.Environ(), "COATCHECK_URL=http://"+api, "COATCHECK_ADMIN_TOKEN="+adminToken,
		"MANUAL="+writeFile(t, "node.md", string(manual)), "NO_DEPRECATION=express-session")

	for _, program := range []string{"compare.mjs", "promises.mjs", "calls.mjs express", "calls.mjs fastify"} {
		t.Run(program, func(t *testing.T) {
			t.Parallel()
			cmd := exec.CommandContext(t.Context(), testserver.Require(t, "node"), append([]string{"--test-reporter=spec"}, strings.Fields(program)...)...)
			cmd.Dir, cmd.Env = dir, env
			if output, err := cmd.CombinedOutput(); err != nil {
				// The reporter repeats the failures at its end.
				report := string(output)
				t.Errorf("%v\n%s", err, report[max(0, strings.Index(report, "failing tests:")):])
			}
		})
	}
}
