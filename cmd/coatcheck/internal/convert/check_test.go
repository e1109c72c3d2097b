package convert

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/secret"
)

type sample struct {
	Name, Value, Record, Want string
	Secrets                   []secret.String
	RecordKey                 string `json:"record_key"`
	DataKey                   string `json:"data_key"`
	Data                      any
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func samples(t testing.TB, format string) []sample {
	t.Helper()
	data, err := os.ReadFile("../../../../legacy/testdata/" + format + ".json")
	must(t, err)
	var file struct{ Cases []sample }
	must(t, json.Unmarshal(data, &file))
	return file.Cases
}

// fakeKMS answers every call with the sample's data key, or rejects it.
func fakeKMS(t *testing.T, s sample) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if s.DataKey == "" {
			http.Error(w, `{"__type":"InvalidCiphertextException"}`, http.StatusBadRequest)
			return
		}
		fmt.Fprintf(w, `{"Plaintext":%q}`, s.DataKey)
	}))
	t.Cleanup(server.Close)
	(&testserver.Server{Env: append(testserver.AWSEnv(), "AWS_ENDPOINT_URL_KMS="+server.URL)}).Setenv(t)
}

func TestCheckSamples(t *testing.T) {
	server := testserver.Redis(t)
	client := testserver.RedisClient(t, server.Addr)
	for _, format := range []string{signedCookie, connectSession, dynamoEnvelope, redisToken, galetteCookie} {
		for _, s := range samples(t, format) {
			t.Run(format+"/"+s.Name, func(t *testing.T) {
				o := CheckOptions{Source: Source{Format: format, Secrets: s.Secrets, From: server.URL}, Reveal: true}
				if format == signedCookie {
					o.KeyPrefix, _, _ = strings.Cut(s.RecordKey, "session:")
				}
				fakeKMS(t, s)
				must(t, client.FlushDB(t.Context()).Err())
				if s.Record != "" {
					must(t, client.Set(t.Context(), s.RecordKey, s.Record, time.Hour).Err())
				}

				var out bytes.Buffer
				err := Check(t.Context(), o, strings.NewReader(s.Value+"\r\n"), &out)
				var got map[string]any
				_ = json.Unmarshal(out.Bytes(), &got)
				want := map[string]any{"valid": s.Want != "invalid", "expired": s.Want == "expired", "data": s.Data}
				if !reflect.DeepEqual(got, want) || (err == nil) != (s.Want == "ok") {
					t.Errorf("want %s, got %s%v", s.Want, &out, err)
				}
			})
		}
	}
}

func TestCheckMasks(t *testing.T) {
	s := samples(t, redisToken)[0]
	var out bytes.Buffer
	must(t, Check(t.Context(), CheckOptions{Source: Source{Format: redisToken, Secrets: s.Secrets}}, strings.NewReader(s.Value), &out))
	if !strings.Contains(out.String(), `"refresh_token": "[redacted]"`) || strings.Contains(out.String(), "made-up") {
		t.Errorf("got %s", &out)
	}
	const want = `{"a":["[redacted]",{"b":"[redacted]"}],"c":null,"d":"[redacted]"}`
	if got := mask([]byte(`{"a":[1e999,{"b":"x"}],"c":null,"d":true}`)); string(got) != want {
		t.Errorf("got %s", got)
	}
}

func TestCheckThatCannotTell(t *testing.T) {
	s := samples(t, connectSession)[0]
	down := fmt.Sprintf("redis://:hunter2@127.0.0.1:%d", testserver.FreePort(t))
	for want, source := range map[string]Source{
		"use one of":               {Format: "connect"},
		"COATCHECK_LEGACY_SECRETS": {Format: connectSession, From: down},
		`"from"`:                   {Format: connectSession, Secrets: s.Secrets},
		"the old store":            {Format: connectSession, Secrets: s.Secrets, From: "http://u:hunter2@127.0.0.1"},
		"the old Redis":            {Format: connectSession, Secrets: s.Secrets, From: down},
	} {
		var out bytes.Buffer
		text := fmt.Sprint(Check(t.Context(), CheckOptions{Source: source}, strings.NewReader(s.Value), &out))
		if !strings.Contains(text, want) || strings.Contains(text, "hunter2") || out.Len() > 0 {
			t.Errorf("want %s, got %s%s", want, &out, text)
		}
	}
}

func TestSplitCookie(t *testing.T) {
	for input, want := range map[string][2]string{
		`a=b`: {"a", "b"}, `a="b"; Path=/`: {"a", "b"}, `a=Yg==`: {"a", "Yg=="}, `Yg==`: {"", "Yg=="}, `b`: {"", "b"},
	} {
		if name, value := splitCookie(input); [2]string{name, value} != want {
			t.Errorf("%s: got %q and %q", input, name, value)
		}
	}
}

func TestParseSecrets(t *testing.T) {
	if got := ParseSecrets("\uFEFFa,b\r\n \n c "); !reflect.DeepEqual(got, []secret.String{"a,b", " c "}) {
		t.Errorf("got %d secrets, or the wrong ones", len(got))
	}
}
