package privateapi

import (
	"bytes"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
)

var loadSpec = sync.OnceValues(func() (*openapi3.T, error) {
	return openapi3.NewLoader().LoadFromFile("../../../../../docs/openapi.yaml")
})

// askedFor is the one part of a reply that may be a secret.
var askedFor = regexp.MustCompile(`^\{("access_token"|"id":"[^"]*","pass"):"[^"]*"`)

func documented(t *testing.T) map[string]*openapi3.Operation {
	spec, err := loadSpec()
	if err != nil {
		t.Fatal(err)
	}
	operations := map[string]*openapi3.Operation{}
	for path, item := range spec.Paths.Map() {
		for method, op := range item.Operations() {
			operations[method+" "+path] = op
		}
	}
	return operations
}

// guarded returns the patterns of the operations that need a token. A test in
// package admin checks that the file and the code have the same ones.
func guarded(t *testing.T) (patterns []string) {
	for pattern, op := range documented(t) {
		if op.Security == nil {
			patterns = append(patterns, pattern)
		}
	}
	return patterns
}

func TestOpenAPIFileIsValid(t *testing.T) {
	spec, err := loadSpec()
	if err != nil {
		t.Fatal(err)
	}
	if err := spec.Validate(t.Context()); err != nil {
		t.Error(err)
	}
}

// checkExchange holds a reply to the file, and the request too if it was accepted.
func checkExchange(t *testing.T, r *http.Request, body string, w *httptest.ResponseRecorder) {
	t.Helper()
	operations, mux := documented(t), http.NewServeMux()
	for pattern := range operations {
		mux.Handle(pattern, http.NotFoundHandler())
	}
	_, pattern := mux.Handler(r)
	op := operations[pattern]
	if op == nil || strings.Contains(w.Body.String(), "no_such_route") {
		return
	}
	response := op.Responses.Value(strconv.Itoa(w.Code))
	if response == nil {
		t.Errorf("%s: status %d is not in the file", pattern, w.Code)
		return
	}
	check := func(what string, content openapi3.Content, contentType string, data []byte) {
		media := content.Get(contentType)
		if (media == nil) != (len(data) == 0) {
			t.Errorf("%s: the %s's type %q is not as in the file", pattern, what, contentType)
		} else if media != nil && strings.Contains(contentType, "json") {
			var value any
			err := json.Unmarshal(bytes.TrimPrefix(data, []byte("\ufeff")), &value)
			if err == nil {
				err = media.Schema.Value.VisitJSON(value)
			}
			if err != nil {
				t.Errorf("%s: the %s: %v", pattern, what, err)
			}
		}
	}
	replies := [][]byte{w.Body.Bytes()}
	if w.Header().Get("Content-Type") == "application/x-ndjson" {
		replies = slices.Collect(bytes.Lines(w.Body.Bytes()))
	}
	for _, reply := range replies {
		check("reply", response.Value.Content, w.Header().Get("Content-Type"), reply)
	}
	for name, header := range response.Value.Headers {
		text := w.Header().Get(name)
		var value any = text
		if n, err := strconv.Atoi(text); err == nil {
			value = float64(n)
		}
		if text == "" || header.Value.Schema.Value.VisitJSON(value) != nil {
			t.Errorf("%s: %s is %q", pattern, name, w.Header().Get(name))
		}
	}
	if w.Code < 300 && op.RequestBody != nil {
		check("request", op.RequestBody.Value.Content, "application/json", []byte(body))
	}
}
