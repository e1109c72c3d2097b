package signedcookie

import (
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/legacy/internal/legacytest"
)

func TestSamples(t *testing.T) {
	for _, sample := range legacytest.Samples(t, format) {
		prefix, _, _ := strings.Cut(sample.RecordKey, "session:")
		_, value := sample.Cookie()
		session, err := Config{Secrets: sample.Secrets, Redis: sample.Redis(), KeyPrefix: prefix}.Read(t.Context(), value)
		sample.Check(t, session.Data, err)
	}
}

func TestOnlyTheRecordNamesTheUser(t *testing.T) {
	sample := legacytest.Samples(t, format)[0] // its cookie says 42
	_, value := sample.Cookie()
	for record, want := range map[string]string{
		`{"data":{"userId":"9007199254740993"}}`: "ok 9007199254740993",
		`{"data":{"userId":7}}`:                  "ok 7",
		`{"data":{}}`:                            "ok ",
		`{"data":{"userId":"0"}}`:                "ok ",
		`{"data":{"userId":null}}`:               "ok ",
		`{"data":{"userid":"7"}}`:                "ok ",
		`{"data":`:                               "invalid ",
	} {
		c := Config{Secrets: sample.Secrets, Redis: legacytest.Redis{sample.RecordKey: record}, KeyPrefix: "uwebsocket:"}
		session, err := c.Read(t.Context(), value)
		if got := legacytest.Verdict(err) + " " + session.User; got != want {
			t.Errorf("%s: got %q, want %q", record, got, want)
		}
	}
}

func FuzzRead(f *testing.F) {
	samples := legacytest.Samples(f, format)
	for _, sample := range samples {
		_, value := sample.Cookie()
		f.Add(value, sample.Record)
	}
	key := samples[0].RecordKey
	f.Fuzz(func(t *testing.T, value, record string) {
		c := Config{Secrets: samples[0].Secrets, Redis: legacytest.Redis{key: record}, KeyPrefix: "uwebsocket:"}
		session, err := c.Read(t.Context(), value)
		if legacytest.Verdict(err) == "outage" || err == nil && !strings.HasSuffix(key, ":"+session.ID) {
			t.Errorf("got session %q, %v", session.ID, err)
		}
	})
}
