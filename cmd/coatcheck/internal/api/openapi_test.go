package api

// The API's behaviour is tested in testing/privateapi, whose module has an OpenAPI validator.

import (
	"maps"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"
)

// A spec is the part of docs/openapi.yaml that names routes and fields.
type spec struct {
	Paths      map[string]map[string]yaml.Node
	Components struct {
		Schemas map[string]struct{ Properties map[string]yaml.Node }
	}
}

func loadSpec(t *testing.T) (s spec) {
	t.Helper()
	text, err := os.ReadFile("../../../../docs/openapi.yaml")
	if err != nil {
		t.Fatal(err)
	}
	if err := yaml.Unmarshal(text, &s); err != nil {
		t.Fatal(err)
	}
	return s
}

func TestOpenAPIHasExactlyTheRoutes(t *testing.T) {
	api := new(API)
	var documented []string
	for path, item := range loadSpec(t).Paths {
		delete(item, "parameters")
		for method, node := range item {
			pattern := strings.ToUpper(method) + " " + path
			documented = append(documented, pattern)
			var fields map[string]yaml.Node
			if err := node.Decode(&fields); err != nil {
				t.Fatalf("%s: %v", pattern, err)
			}
			_, open := fields["security"]
			if open != (api.operations()[pattern] == nil) {
				t.Errorf("%s: the file is wrong about whether it needs a token", pattern)
			}
		}
	}
	served := slices.AppendSeq(slices.Collect(maps.Keys(api.operations())), maps.Keys(api.probes()))
	slices.Sort(served)
	slices.Sort(documented)
	if !slices.Equal(documented, served) {
		t.Errorf("the file has\n%q\nand the code has\n%q", documented, served)
	}
}

func TestOpenAPIHasExactlyTheFields(t *testing.T) {
	schemas := loadSpec(t).Components.Schemas
	for name, typ := range map[string]reflect.Type{
		"Grant": reflect.TypeFor[grantBody](), "Token": reflect.TypeFor[tokenReply](), "Connection": reflect.TypeFor[connectionReply](),
		"AppSession": reflect.TypeFor[appSession](), "NewSession": reflect.TypeFor[newSessionBody](), "Patch": reflect.TypeFor[patch](),
		"Session": reflect.TypeFor[sessionWithData](), "Problem": reflect.TypeFor[problemReply](),
		"Visit": reflect.TypeFor[visit](), "Save": reflect.TypeFor[saveBody](), "Opened": reflect.TypeFor[opened](), "Lifetime": reflect.TypeFor[term](),
		"NewPass": reflect.TypeFor[passBody](), "Pass": reflect.TypeFor[passReply](),
	} {
		var fields []string
		for _, f := range reflect.VisibleFields(typ) {
			if tag, _, _ := strings.Cut(f.Tag.Get("json"), ","); tag != "" {
				fields = append(fields, tag)
			}
		}
		slices.Sort(fields)
		if got := slices.Sorted(maps.Keys(schemas[name].Properties)); !slices.Equal(got, fields) {
			t.Errorf("%s: the file has %q and the code has %q", name, got, fields)
		}
	}
}
