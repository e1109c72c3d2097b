package connectsession

import (
	"encoding/json"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coatcheck/coatcheck/legacy/internal/legacytest"
	"github.com/coatcheck/coatcheck/secret"
)

func TestSamples(t *testing.T) {
	for _, sample := range legacytest.Samples(t, format) {
		_, value := sample.Cookie()
		session, err := Config{Secrets: sample.Secrets, Redis: sample.Redis()}.Read(t.Context(), value)
		sample.Check(t, session.Data, err)
	}
}

func TestRemainingLife(t *testing.T) {
	sample := legacytest.Samples(t, format)[0]
	_, express := sample.Cookie()
	fastify := express[len("s%3A"):]
	synctest.Test(t, func(t *testing.T) { // which starts in 2000
		for _, c := range []struct {
			value, record string
			want          time.Duration
		}{
			{express, `{"cookie":{"expires":"2000-01-01T00:10:00.000Z"}}`, time.Hour},
			{fastify, `{"cookie":{"expires":"2000-01-01T00:10:00.000Z"}}`, 10 * time.Minute},
			{fastify, `{"cookie":{"expires":"2000-01-02T00:00:00.000Z"}}`, time.Hour},
			{fastify, `{"cookie":{"expires":null}}`, time.Hour},
		} {
			config := Config{Secrets: sample.Secrets, Redis: legacytest.Redis{sample.RecordKey: c.record}}
			session, err := config.Read(t.Context(), c.value)
			if got := time.Until(session.Expires); got != c.want || "sess:"+session.ID != sample.RecordKey {
				t.Errorf("%s: %q has %v left, want %v: %v", c.record, session.ID, got, c.want, err)
			}
		}
	})
}

func TestBadConfig(t *testing.T) {
	for _, c := range []Config{
		{Redis: legacytest.Redis{}},
		{Redis: legacytest.Redis{}, Secrets: []secret.String{"a", ""}},
		{Secrets: []secret.String{"a"}},
	} {
		if _, err := c.Read(t.Context(), "a.b"); legacytest.Verdict(err) != "outage" {
			t.Errorf("%+v: got %v, want a complaint about the settings", c, err)
		}
	}
}

func FuzzRead(f *testing.F) {
	samples := legacytest.Samples(f, format)
	for _, sample := range samples {
		_, value := sample.Cookie()
		f.Add(value, sample.Record)
	}
	f.Fuzz(func(t *testing.T, value, record string) {
		records := legacytest.Redis{}
		for _, sample := range samples {
			records[sample.RecordKey] = record
		}
		session, err := Config{Secrets: samples[0].Secrets, Redis: records}.Read(t.Context(), value)
		if legacytest.Verdict(err) == "outage" || err == nil && (session.ID == "" || !json.Valid(session.Data)) {
			t.Errorf("got %+v, %v", session, err)
		}
	})
}
