package mcp

import (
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
			c.dropSpent(time.Minute, now)
			c.markReplacedBefore(len(c.pairs)-1, now)
		}
		if len(c.pairs) != most {
			t.Errorf("with a refresh every %v there are %d pairs, want %d", every, len(c.pairs), most)
		}
	}
}
