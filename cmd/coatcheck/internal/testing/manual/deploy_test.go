package manual

import (
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve"
)

func wantServable(t *testing.T, file string) {
	t.Helper()
	s, err := config.Load(&config.Settings{Config: file}, nil, []string{"COATCHECK_CLIENT_SECRET=secret"})
	if err == nil {
		err = serve.CheckServing(s)
	}
	if err != nil {
		t.Error(err)
	}
}

// Package e2e runs the proxies' files.
func TestExampleSettings(t *testing.T) { wantServable(t, root+"/deploy/coatcheck.yaml") }

func TestKubernetesSettings(t *testing.T) {
	manifests, err := os.ReadFile(root + "/deploy/kubernetes.yaml")
	if err != nil {
		t.Fatal(err)
	}
	var configMap struct{ Data map[string]string }
	if err := yaml.Unmarshal(manifests, &configMap); err != nil {
		t.Fatal(err)
	}
	file := filepath.Join(t.TempDir(), "coatcheck.yaml")
	if err := os.WriteFile(file, []byte(configMap.Data["coatcheck.yaml"]), 0o600); err != nil {
		t.Fatal(err)
	}
	wantServable(t, file)
}

func TestAnAppsServerCanServe(t *testing.T) {
	listen := regexp.MustCompile(`\[serve, --admin-listen, "(.+)"\]`)
	for _, name := range []string{"app-compose.yaml", "app-sidecar.yaml"} {
		text, err := os.ReadFile(root + "/deploy/" + name)
		if err != nil {
			t.Fatal(err)
		}
		flag := listen.FindSubmatch(text)
		if err := yaml.Unmarshal(text, new(any)); err != nil || flag == nil {
			t.Fatalf("%s is not YAML, or starts no server: %v", name, err)
		}
		var environ []string
		for _, variable := range regexp.MustCompile(`COATCHECK_\w+`).FindAllString(string(text), -1) {
			environ = append(environ, variable+"=a value that is long enough")
		}
		s, err := config.Load(&config.Settings{AdminListen: string(flag[1])}, []string{"admin-listen"}, environ)
		if err == nil {
			err = serve.CheckServing(s)
		}
		if err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}
