package redistoken

import (
	"fmt"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/legacy/internal/legacytest"
	"github.com/coatcheck/coatcheck/secret"
)

func TestSamples(t *testing.T) {
	for _, sample := range legacytest.Samples(t, "redis-token") {
		reader, err := NewReader(sample.Secrets...)
		if err != nil {
			t.Fatal(err)
		}
		record, err := reader.Get(t.Context(), legacytest.Redis{sample.RecordKey: sample.Value}, sample.RecordKey)
		sample.Check(t, []byte(record.JSON), err)
		if err == nil && ("token:"+record.UserID != sample.RecordKey || record.Refresh == "" || record.AccessExpires.IsZero() || record.Expires.IsZero()) {
			t.Errorf("%s: fields are missing from %+v", sample.Name, record)
		}
		if text := fmt.Sprintf("%+v %#v", record, record); strings.Contains(text, "made-up") {
			t.Errorf("a token shows in %s", text)
		}
	}
}

func TestSecrets(t *testing.T) {
	for text, good := range map[secret.String]bool{
		"j8fFB+3hv2Zu7WuEqGRC9uYXySTBoADI8vTUpv1l4Fs=":     true,
		" j8fFB-3hv2Zu7WuEqGRC9uYX\r\nySTBoADI8vTUpv1l4Fs": true,
		"j8fFB+3hv2Zu7WuEqGRC9g==":                         false,
		"j8fFB is not base64!":                             false,
		"":                                                 false,
	} {
		if _, err := NewReader(text); (err == nil) != good || strings.Contains(fmt.Sprint(err), "j8fFB") {
			t.Errorf("%q: got %v", text.Reveal(), err)
		}
	}
}

func FuzzOpen(f *testing.F) {
	samples := legacytest.Samples(f, "redis-token")
	for _, sample := range samples {
		f.Add(sample.Value)
		f.Add(string(sample.Data))
	}
	reader, _ := NewReader(samples[0].Secrets...)
	f.Fuzz(func(t *testing.T, value string) {
		if record, err := reader.Open(value); legacytest.Verdict(err) != "invalid" && !strings.HasPrefix(record.Access.Reveal(), "made-up") {
			t.Errorf("opened a value that nobody sealed: %v", err)
		}
		if record, err := parse([]byte(value)); err == nil && record.AccessExpires.Year() > 9999 {
			t.Errorf("expires in %v", record.AccessExpires)
		}
	})
}
