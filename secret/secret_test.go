package secret_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/secret"
)

func ExampleString() {
	token := secret.String("hunter2")
	fmt.Println(strings.Contains(fmt.Sprint(token), "hunter2"), token.Reveal())
	// Output: false hunter2
}

func TestNoUsualWayOfPrintingShowsASecret(t *testing.T) {
	value := struct{ Token secret.String }{"hunter2"}
	var out bytes.Buffer
	for _, verb := range []string{"%v", "%+v", "%#v", "%s", "%q", "%x", "%d"} {
		fmt.Fprintf(&out, verb+verb, value, value.Token)
	}
	if err := json.NewEncoder(&out).Encode(value); err != nil {
		t.Fatal(err)
	}
	slog.New(slog.NewJSONHandler(&out, nil)).Info("", "a", value, "b", value.Token)
	slog.New(slog.NewTextHandler(&out, nil)).Info("", "a", value, "b", value.Token)
	if strings.Contains(out.String(), "hunter2") || strings.Contains(out.String(), "68756e74") {
		t.Errorf("it shows in %s", &out)
	}
}
