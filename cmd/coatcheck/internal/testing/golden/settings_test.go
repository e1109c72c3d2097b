package golden

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve"
)

// settings.json is what commit 7902a11 read from the file beside it.
func TestASettingsFileMeansWhatItDid(t *testing.T) {
	loaded, err := config.Load(&config.Settings{Config: testdata + "7902a11/coatcheck.yaml"}, nil, []string{"SECRET=made-up"})
	must(t, err)
	text, err := json.Marshal(loaded)
	must(t, err)
	var got any
	must(t, json.Unmarshal(text, &got))
	then := sample[map[string]any](t, "7902a11/settings.json")
	// These depend on where the file is, or on the system.
	for _, name := range []string{"Config", "Store"} {
		delete(then, name)
	}
	// A route's one token is now a list.
	for i, route := range then["Routes"].([]any) {
		fields := route.(map[string]any)
		want(t, fmt.Sprint("the tokens of route ", i), strings.Join(loaded.Routes[i].Tokens, " "), fields["Token"].(string))
		delete(fields, "Token")
	}
	wantWithin(t, "settings", got, then)
	// The file adopts with no subject_prefix, which is now refused with the line to write.
	if err := serve.DryRun(t.Context(), *loaded); err == nil || !strings.Contains(err.Error(), `subject_prefix: ""`) {
		t.Errorf("got %v", err)
	}
	loaded.Adopt[0].SubjectPrefix = "old-"
	must(t, serve.DryRun(t.Context(), *loaded))
}

// wantWithin compares two JSON values, of which got may have more fields.
func wantWithin(t *testing.T, path string, got, then any) {
	t.Helper()
	switch then := then.(type) {
	case map[string]any:
		fields, _ := got.(map[string]any)
		for name, value := range then {
			wantWithin(t, path+"."+name, fields[name], value)
		}
	case []any:
		items, _ := got.([]any)
		want(t, "the length of "+path, len(items), len(then))
		for i := range min(len(items), len(then)) {
			wantWithin(t, fmt.Sprint(path, ".", i), items[i], then[i])
		}
	default:
		want(t, path, got, then)
	}
}
