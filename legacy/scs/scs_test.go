package scs

import (
	"context"
	"encoding/json"
	"errors"
	"math"
	"runtime"
	"strings"
	"testing"
	"time"

	realscs "github.com/alexedwards/scs/v2"
	"github.com/alexedwards/scs/v2/memstore"

	"github.com/coatcheck/coatcheck/legacy"
	"github.com/coatcheck/coatcheck/legacy/internal/legacytest"
)

func TestReadsWhatSCSWrote(t *testing.T) {
	for _, hashed := range []bool{false, true} {
		old := realscs.New()
		old.Store, old.HashTokenInStore = memstore.NewWithCleanupInterval(0), hashed
		ctx, _ := old.Load(t.Context(), "")
		old.Put(ctx, "userID", int64(math.MaxInt64))
		old.Put(ctx, "ratio", math.NaN())
		token, deadline, err := old.Commit(ctx)
		if err != nil {
			t.Fatal(err)
		}

		for _, codec := range []Codec{nil, old.Codec} {
			session, err := Config{Store: old.Store, Codec: codec, HashTokenInStore: hashed}.Read(ctx, token)
			if string(session.Data) != `{"userID":9223372036854775807}` || !session.Expires.Equal(deadline) {
				t.Errorf("got %s until %v: %v", session.Data, session.Expires, err)
			}
		}
		if _, err := (Config{Store: old.Store, HashTokenInStore: !hashed}).Read(ctx, token); legacytest.Verdict(err) != "expired" {
			t.Errorf("with the wrong HashTokenInStore, got %v", err)
		}
	}
}

func TestRememberMeIsRead(t *testing.T) {
	for _, remember := range []bool{false, true} {
		old := realscs.New()
		old.Store = memstore.NewWithCleanupInterval(0)
		ctx, _ := old.Load(t.Context(), "")
		old.RememberMe(ctx, remember)
		token, _, err := old.Commit(ctx)
		if err != nil {
			t.Fatal(err)
		}
		if session, err := (Config{Store: old.Store}).Read(ctx, token); err != nil || session.Remembered != remember {
			t.Errorf("RememberMe(%v): got %v, %v", remember, session.Remembered, err)
		}
	}
}

// oneRecord gives the same answer for every token.
type oneRecord struct {
	data []byte
	err  error
}

func (oneRecord) Find(string) ([]byte, bool, error) { return nil, false, nil }

func (r oneRecord) FindCtx(context.Context, string) ([]byte, bool, error) { return r.data, true, r.err }

func encode(life time.Duration) []byte {
	data, _ := realscs.GobCodec{}.Encode(time.Now().Add(life), map[string]any{"user": "ada"})
	return data
}

func TestVerdicts(t *testing.T) {
	token := strings.Repeat("A", 43)
	for _, c := range []struct {
		token string
		store oneRecord
		want  string
	}{
		{token, oneRecord{data: encode(time.Hour)}, "ok"},
		{token, oneRecord{data: encode(-time.Second)}, "expired"},
		{token, oneRecord{data: encode(time.Hour)[:40]}, "invalid"},
		{token, oneRecord{err: errors.New("down")}, "outage"},
		{"short", oneRecord{err: errors.New("should not be asked")}, "invalid"},
	} {
		if _, err := (Config{Store: c.store}).Read(t.Context(), c.token); legacytest.Verdict(err) != c.want {
			t.Errorf("got %v, want %s", err, c.want)
		}
	}
}

func TestARecordThatClaimsMillionsOfValuesIsRefusedCheaply(t *testing.T) {
	const record = "%\x7f\x03\x01\x02\xff\x80\x00\x01\x02\x01\bDeadline\x01\xff\x82\x00\x01\x06Values\x01\xff\x84\x00\x00\x00" +
		"\x10\xff\x81\x05\x01\x01\x04Time\x01\xff\x82\x00\x00\x00" +
		"'\xff\x83\x04\x01\x01\x17map[string]interface {}\x01\xff\x84\x00\x01\f\x01\x10\x00\x00" +
		"\x08\xff\x80\x02\xfd\x40\x00\x00\x00" // 4 Mi values, and then none
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_, err := Config{Store: oneRecord{data: []byte(record)}}.Read(t.Context(), strings.Repeat("A", 43))
	runtime.ReadMemStats(&after)
	if used := after.TotalAlloc - before.TotalAlloc; !errors.Is(err, legacy.ErrInvalid) || used > 64<<20 {
		t.Errorf("got %v, after allocating %d bytes", err, used)
	}
}

func FuzzRead(f *testing.F) {
	f.Add(strings.Repeat("A", 43), encode(time.Hour))
	f.Fuzz(func(t *testing.T, token string, record []byte) {
		session, err := Config{Store: oneRecord{data: record}}.Read(t.Context(), token)
		if legacytest.Verdict(err) == "outage" || err == nil && !json.Valid(session.Data) {
			t.Errorf("got %s, %v", session.Data, err)
		}
	})
}
