package event_test

import (
	"bytes"
	"context"
	"encoding/json"
	"log/slog"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coatcheck/coatcheck/event"
)

func ExampleLog() {
	noTime := func(_ []string, a slog.Attr) slog.Attr {
		if a.Key == slog.TimeKey {
			return slog.Attr{}
		}
		return a
	}
	audit := event.Log(slog.New(slog.NewJSONHandler(os.Stdout, &slog.HandlerOptions{ReplaceAttr: noTime})))
	audit(context.Background(), event.Event{Kind: event.SignIn, User: "user-7", Address: "192.0.2.1"})
	// Output: {"level":"INFO","msg":"sign_in","user":"user-7","address":"192.0.2.1"}
}

func TestAUserAgentStaysTextInTheLog(t *testing.T) {
	const agent = "x\"}\n{\"msg\":\"sign_in\"\x1b[2J"
	var out bytes.Buffer
	event.Log(slog.New(slog.NewJSONHandler(&out, nil)))(t.Context(), event.Event{Kind: event.SignOut, UserAgent: agent})
	var line map[string]string
	if err := json.Unmarshal(out.Bytes(), &line); err != nil || line["user_agent"] != agent || line["msg"] != "sign_out" {
		t.Errorf("the log is %q: %v", &out, err)
	}
}

func TestAFloodIsCutShortAndHidesNoOtherEvent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out bytes.Buffer
		log := event.Log(slog.New(slog.NewTextHandler(&out, nil)))
		for range 1000 {
			log(t.Context(), event.Event{Kind: event.InvalidCredentials})
			log(t.Context(), event.Event{Kind: event.SignOut})
		}
		time.Sleep(time.Minute)
		log(t.Context(), event.Event{Kind: event.InvalidCredentials})
		for text, want := range map[string]int{"invalid_credentials": 61, "sign_out": 1000, "suppressed=940": 1} {
			if got := strings.Count(out.String(), text); got != want {
				t.Errorf("%d lines have %s, want %d", got, text, want)
			}
		}
	})
}

func TestAStrangersBadRequestsHideNoOtherReason(t *testing.T) {
	for _, kind := range []event.Kind{event.Warning, event.SignInFailed, event.InvalidCredentials, event.RateLimited, event.ProviderCall} {
		var out bytes.Buffer
		log := event.Log(slog.New(slog.NewTextHandler(&out, nil)))
		for range 100 {
			log(t.Context(), event.Event{Kind: kind, Reason: "stranger", Err: os.ErrInvalid})
		}
		log(t.Context(), event.Event{Kind: kind, Reason: "upstream", Err: os.ErrDeadlineExceeded})
		if got := strings.Count(out.String(), "stranger"); got != 60 || !strings.Contains(out.String(), "upstream") {
			t.Errorf("%s: %d lines of the stranger's, of %d", kind, got, strings.Count(out.String(), "\n"))
		}
	}
}

func TestEachReasonForSheddingHasItsOwnFewLines(t *testing.T) {
	var out bytes.Buffer
	log := event.Log(slog.New(slog.NewTextHandler(&out, nil)))
	for range 1000 {
		log(t.Context(), event.Event{Kind: event.Shed, Reason: "store"})
	}
	log(t.Context(), event.Event{Kind: event.Shed, Reason: "revocation"})
	if got := strings.Count(out.String(), "level=WARN msg=shed"); got != 61 || !strings.Contains(out.String(), "revocation") {
		t.Errorf("%d lines:\n%s", got, &out)
	}
}
