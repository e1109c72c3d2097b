package api

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"strings"
	"unicode/utf8"

	"github.com/coatcheck/coatcheck/internal/jsonobject"
	"github.com/coatcheck/coatcheck/internal/session"
)

// A session's data is a JSON object. Its values are never decoded here, so they
// come back as they were sent, whatever their numbers' size.
type object = map[string]json.RawMessage

var errNotAnObject = &problem{http.StatusConflict, "not_an_object", "data", "the session's data is not a JSON object: a Go app wrote it with another type or codec"}

// dataOf returns stored data as JSON.
func dataOf(stored []byte) (json.RawMessage, error) {
	switch {
	case len(stored) == 0, string(stored) == "null":
		return json.RawMessage("{}"), nil
	case !json.Valid(stored):
		return nil, errNotAnObject
	}
	return stored, nil
}

func fieldsOf(stored []byte) (fields object, err error) {
	if len(stored) == 0 || string(stored) == "null" {
		return object{}, nil
	}
	if json.Unmarshal(stored, &fields) != nil || fields == nil {
		return nil, errNotAnObject
	}
	return fields, nil
}

// entityTag depends on the data alone, so activity does not change it.
func entityTag(data json.RawMessage) string {
	hash := sha256.Sum256(data)
	return `"` + base64.RawURLEncoding.EncodeToString(hash[:16]) + `"`
}

// A patch changes top-level keys.
type patch struct {
	Set   object   `json:"set"`
	Unset []string `json:"unset"`
}

// maxDepth is far above what apps store, and within what their JSON parsers can read back.
const maxDepth = 100

// check refuses a patch that is unclear. SetField is what the request calls Set.
func (p patch) check(setField string) error {
	for _, key := range p.Unset {
		if p.Set[key] != nil {
			return invalid("unset", "has a key that is also in "+setField)
		}
	}
	for key, value := range p.Set {
		if strings.ContainsRune(key, utf8.RuneError) { // the decoder puts this for whatever is not Unicode
			return invalid(setField, "has a key that is not valid Unicode")
		}
		if jsonobject.Depth(value) > maxDepth {
			return invalid(setField, fmt.Sprintf("has a value that is nested more than %d deep", maxDepth))
		}
	}
	return nil
}

// apply changes the session's data, if its tag is among ifMatch or that is empty.
func (p patch) apply(s *session.State, ifMatch []string) error {
	data, err := dataOf(s.Data)
	if err != nil {
		return err
	}
	if len(ifMatch) > 0 && !matches(ifMatch, entityTag(data)) {
		return &problem{http.StatusPreconditionFailed, "changed", "If-Match", "the data has changed since that ETag: read it again"}
	}
	if len(p.Set)+len(p.Unset) == 0 {
		return nil
	}
	fields, err := fieldsOf(data)
	if err != nil {
		return err
	}
	maps.Copy(fields, p.Set)
	for _, key := range p.Unset {
		delete(fields, key)
	}
	var out bytes.Buffer
	encoder := json.NewEncoder(&out)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(fields); err != nil {
		return err
	}
	s.Data = bytes.TrimSpace(out.Bytes())
	return nil
}

// matches applies If-Match (RFC 9110, section 13.1.1). A proxy may have marked our tag as weak.
func matches(ifMatch []string, tag string) bool {
	for item := range strings.SplitSeq(strings.Join(ifMatch, ","), ",") {
		item = strings.TrimPrefix(strings.TrimSpace(item), "W/")
		if item == "*" || item == tag {
			return true
		}
	}
	return false
}

func readPatch(w http.ResponseWriter, r *http.Request) (patch, error) {
	p, err := readBody[patch](w, r)
	if err != nil {
		return p, err
	}
	return p, p.check("set")
}
