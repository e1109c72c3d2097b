package jsonobject

import (
	"encoding/json"
	"reflect"
	"testing"
	"unicode/utf8"
)

// FuzzKeepUnknown checks that a struct that knows no field keeps them all.
func FuzzKeepUnknown(f *testing.F) {
	for _, seed := range []string{`{}`, `null`, `[1,{"a":2}]`, ` { "a" : [1, {"b": ":,}"}] , "\"\u0062" : {} , "":null } `, `"{\"a\":1}"`, `{"a\\":"\\\",:","b":"\\"}`} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if !json.Valid(data) || !utf8.Valid(data) {
			t.Skip()
		}
		var want, got map[string]json.RawMessage
		_ = json.Unmarshal(data, &want) // any other value has no members
		kept := FieldsOf(reflect.TypeFor[struct{}]()).KeepUnknown(data, []byte("{}"))
		if err := json.Unmarshal(kept, &got); err != nil || len(want)+len(got) > 0 && !reflect.DeepEqual(got, want) {
			t.Errorf("%s became %s (%v)", data, kept, err)
		}
	})
}

func TestFieldsAreThoseOfEncodingJSON(t *testing.T) {
	type inner struct{ Promoted int }
	type Named struct{ Deep int }
	type all struct {
		*inner
		Named   `json:"named"`
		Plain   int
		Tagged  int `json:"t,omitempty"`
		Skipped int `json:"-"`
	}
	old := `{"promoted":1,"named":{},"PLAIN":1,"\u0074":1,"Deep":1,"Tagged":1,"Skipped":1}`
	if got := FieldsOf(reflect.TypeFor[*all]()).KeepUnknown([]byte(old), []byte(`{"Plain":2}`)); string(got) != `{"Plain":2,"Deep":1,"Skipped":1,"Tagged":1}` {
		t.Errorf("got %s", got)
	}
}

func TestDepth(t *testing.T) {
	for text, want := range map[string]int{`1`: 0, `"[["`: 0, `[[],{"]":[]},[]]`: 3, `[1e999,[[]]]`: 3} {
		if got := Depth([]byte(text)); got != want {
			t.Errorf("%s is %d deep, and not %d", text, want, got)
		}
	}
}
