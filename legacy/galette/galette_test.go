package galette

import (
	"encoding/json"
	"errors"
	"math"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/coatcheck/coatcheck/legacy"
	"github.com/coatcheck/coatcheck/legacy/internal/legacytest"
	"github.com/coatcheck/coatcheck/secret"
)

func TestSamples(t *testing.T) {
	for _, sample := range legacytest.Samples(t, format) {
		session, err := Config{Secrets: sample.Secrets}.Read(sample.Cookie())
		sample.Check(t, session.Data, err)
		if sample.Want == "invalid" && err.Error() != legacy.ErrInvalid.Error() {
			t.Errorf("%s: the error gives away its cause: %v", sample.Name, err)
		}
	}
}

func TestAdopter(t *testing.T) {
	sample := legacytest.Samples(t, format)[0]
	c := Config{Secrets: sample.Secrets}
	keep := func(old legacy.Session) (string, error) { return string(old.Data), nil }
	if _, err := Adopter(c, keep); err == nil {
		t.Error("made an adopter with no end date")
	}

	c.Until = time.Now().Add(time.Hour)
	idOf := func(cookie string, mapping func(legacy.Session) (string, error)) string {
		adopt, _ := Adopter(c, mapping)
		r := httptest.NewRequest(http.MethodGet, "/", nil)
		r.Header.Set("Cookie", cookie)
		old, err := adopt(r)
		if err != nil || old != nil && (old.User != "" || old.Login != "") {
			t.Fatalf("got %+v, %v; want a guest or nothing", old, err)
		}
		if old == nil {
			return ""
		}
		return old.ID
	}
	id := idOf(sample.Value, keep)
	name, value := sample.Cookie()
	for how, cookie := range map[string]string{
		"in upper case":      strings.ToUpper(name) + "=" + value,
		"with escapes":       name + "=" + strings.ReplaceAll(value, ".", "%2E"),
		"with an altered IV": name + "=" + value[:7] + "1" + value[8:],
	} {
		if got := idOf(cookie, keep); got == "" || got != id {
			t.Errorf("%s: got id %q, want %q", how, got, id)
		}
	}
	if idOf("other"+sample.Value, keep) != "" {
		t.Error("adopted a cookie with another prefix")
	}
	if idOf(sample.Value, func(legacy.Session) (string, error) { return "", errors.New("no") }) != "" {
		t.Error("adopted what the mapping refused")
	}
}

func TestDocuments(t *testing.T) {
	rare, _ := bson.Marshal(bson.D{
		{Key: "a", Value: int64(math.MaxInt64)}, {Key: "b", Value: bson.ObjectID{11: 0xAB}}, {Key: "c", Value: bson.Undefined{}},
		{Key: "d", Value: math.NaN()}, {Key: "e", Value: bson.DateTime(-1)}, {Key: "f", Value: "\x00"}, {Key: "g", Value: bson.A{}},
	})
	for document, want := range map[string]string{
		string(rare): `{"a":9223372036854775807,"b":"0000000000000000000000ab","c":null,"d":null,"e":"1969-12-31T23:59:59.999Z","f":"\u0000","g":[]}`,

		"\x05\x00\x00\x00\x00":                                       `{}`,
		"\x05\x00\x00\x00\x00\x00":                                   "", // a byte too many
		"\x09\x00\x00\x00\x08a\x00\x02\x00":                          "", // a boolean of 2
		"\x0e\x00\x00\x00\x02a\x00\x02\x00\x00\x00xy\x00":            "", // an unended string
		"\x0e\x00\x00\x00\x02a\x00\x02\x00\x00\x00\xff\x00\x00":      "", // not UTF-8
		"\x10\x00\x00\x00\x04a\x00\x08\x00\x00\x00\x0a7\x00\x00\x00": "", // an array that starts at 7
	} {
		if got, _ := toJSON(bson.Raw(document)); string(got) != want {
			t.Errorf("%q: got %s, want %s", document, got, want)
		}
	}
}

func FuzzRead(f *testing.F) {
	samples := legacytest.Samples(f, format)
	for _, sample := range samples {
		name, value := sample.Cookie()
		f.Add(name, value, sample.Secrets[0].Reveal())
	}
	f.Fuzz(func(t *testing.T, name, value, key string) {
		session, err := Config{Secrets: []secret.String{secret.String(key + "=")}}.Read(name, value)
		if legacytest.Verdict(err) == "outage" || err == nil && !json.Valid(session.Data) {
			t.Errorf("got %s, %v", session.Data, err)
		}
	})
}

// FuzzDocument starts past the cipher, which few of FuzzRead's inputs get through.
func FuzzDocument(f *testing.F) {
	for _, sample := range legacytest.Samples(f, format) {
		if cookie, ok := parseCookie(sample.Cookie()); ok {
			document, _ := cookie.decrypt(sample.Secrets[0])
			f.Add([]byte(document))
		}
	}
	f.Fuzz(func(t *testing.T, document []byte) {
		if data, ok := toJSON(document); ok && (!json.Valid(data) || data[0] != '{') {
			t.Errorf("got %s", data)
		}
	})
}
