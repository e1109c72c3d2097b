package mcp

import (
	"cmp"
	"encoding/json"
	"net/netip"
	"os"
	"reflect"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/session"
)

func FuzzClientState(f *testing.F) {
	at := time.UnixMilli(1e12)
	f.Add((&clientState{holder: holder{ID: "a", Confidential: true}, code: session.Digest{1}, pairs: []pair{{session.Digest{2}, session.Digest{3}, "s", at, at, at}}}).encode())
	f.Fuzz(func(t *testing.T, body []byte) {
		c, err := decodeClient(body)
		if err != nil {
			return
		}
		if again, err := decodeClient(c.encode()); err != nil || !reflect.DeepEqual(c, again) {
			t.Errorf("%+v came back as %+v, %v", c, again, err)
		}
	})
}

func TestAClientsRecordStaysSmall(t *testing.T) {
	now := time.UnixMilli(1e12)
	for every, most := range map[time.Duration]int{time.Hour: 2, time.Second: maxPairs} {
		c := &clientState{}
		for range 1000 {
			now = now.Add(every)
			c.add(tokens{Expires: now.Add(time.Hour)}, "salt", now)
			c.dropSpent(nil, time.Minute, now)
			c.markReplacedBefore(len(c.pairs)-1, now)
		}
		if len(c.pairs) != most {
			t.Errorf("with a refresh every %v there are %d pairs, want %d", every, len(c.pairs), most)
		}
	}
}

// In this sample a local client refreshed three times, and the second time its address was not known.
func TestStoredReplacersStillOpen(t *testing.T) {
	var sample struct {
		State    []byte
		Replaced []string
	}
	text, err := os.ReadFile("../../../../internal/testing/golden/testdata/mcp-replacers.json")
	if err = cmp.Or(err, json.Unmarshal(text, &sample)); err != nil {
		t.Fatal(err)
	}
	c, err := decodeClient(sample.State)
	if err != nil {
		t.Fatal(err)
	}
	for i, want := range []netip.Addr{netip.MustParseAddr("203.0.113.7"), {}, netip.MustParseAddr("2001:db8::1")} {
		token, _ := session.ParseToken(refreshKind, sample.Replaced[i])
		if got := c.replacers()[c.pairs[c.pairOf(token.Digest())].id()]; got != want {
			t.Errorf("token %d was replaced by %v, want %v", i, got, want)
		}
	}
}
