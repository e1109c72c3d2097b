package manual

import (
	"os"
	"path/filepath"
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
