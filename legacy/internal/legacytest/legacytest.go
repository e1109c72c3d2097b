// Package legacytest holds what the formats' tests share: the samples that the
// original programs wrote, and a stand-in for Redis.
package legacytest

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/coatcheck/coatcheck/legacy"
	"github.com/coatcheck/coatcheck/secret"
)

// A Sample is one case of a file in legacy/testdata, whose "layout" explains it.
type Sample struct {
	Name      string          `json:"name"`
	Secrets   []secret.String `json:"secrets"`
	Value     string          `json:"value"`
	RecordKey string          `json:"record_key"`
	Record    string          `json:"record"`
	DataKey   []byte          `json:"data_key"`
	Want      string          `json:"want"`
	Data      json.RawMessage `json:"data"`
}

// Samples loads a format's samples, for a test two folders below the module's root.
func Samples(t testing.TB, format string) []Sample {
	t.Helper()
	var file struct{ Cases []Sample }
	data, err := os.ReadFile("../../legacy/testdata/" + format + ".json")
	if err == nil {
		err = json.Unmarshal(data, &file)
	}
	if err != nil || len(file.Cases) == 0 {
		t.Fatalf("no samples of %s: %v", format, err)
	}
	return file.Cases
}

// Cookie splits the sample's value.
func (s Sample) Cookie() (name, value string) {
	name, value, _ = strings.Cut(s.Value, "=")
	return name, value
}

// Redis returns a store with the sample's record, if it has one.
func (s Sample) Redis() Redis {
	if s.Record == "" {
		return Redis{}
	}
	return Redis{s.RecordKey: s.Record}
}

// Check compares the result of reading the sample with the original program's.
func (s Sample) Check(t *testing.T, data []byte, err error) {
	t.Helper()
	if got := Verdict(err); got != s.Want {
		t.Errorf("%s: got %s (%v), want %s", s.Name, got, err, s.Want)
	} else if err == nil && !reflect.DeepEqual(parse(data), parse(s.Data)) {
		t.Errorf("%s: got %s, want %s", s.Name, data, s.Data)
	}
}

// Verdict returns "ok", "invalid", "expired" or "outage".
func Verdict(err error) string {
	switch {
	case err == nil:
		return "ok"
	case errors.Is(err, legacy.ErrInvalid):
		return "invalid"
	case errors.Is(err, legacy.ErrExpired):
		return "expired"
	}
	return "outage"
}

func parse(data []byte) (value any) {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	if err := decoder.Decode(&value); err != nil {
		return err
	}
	return value
}

// Redis is a Redis in which every key has an hour left.
type Redis map[string]string

// Get implements GET.
func (r Redis) Get(_ context.Context, key string) *redis.StringCmd {
	if value, ok := r[key]; ok {
		return redis.NewStringResult(value, nil)
	}
	return redis.NewStringResult("", redis.Nil)
}

// PTTL implements PTTL.
func (Redis) PTTL(context.Context, string) *redis.DurationCmd {
	return redis.NewDurationResult(time.Hour, nil)
}
