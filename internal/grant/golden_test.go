package grant

import (
	"encoding/hex"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/store"
)

// The files in testdata are never regenerated.
func sample(t *testing.T, name string) []byte {
	t.Helper()
	text, err := os.ReadFile("testdata/" + name)
	if err != nil {
		t.Fatal(err)
	}
	body, err := hex.DecodeString(strings.TrimSpace(string(text)))
	if err != nil {
		t.Fatal(err)
	}
	return body
}

var (
	sampleGrant = &Grant{
		Provider: "idp", User: "idp:ada", Token: oauth.Token{Access: "a", Refresh: "r"}, Account: oauth.Identity{Subject: "ada"},
		ClaimsAskedAt: time.UnixMilli(1000), Userinfo: UserinfoDisowned,
		Schedule: Schedule{Failures: 3, FailingSince: time.UnixMilli(2000), Blamed: 2, Stuck: true},
	}
	sampleDebt = &debt{
		Ending: Ending{store.Key{Group: "g", Name: "session:s:id"}, &Grant{Provider: "idp", User: "idp:ada", Token: oauth.Token{Refresh: "r"}}, true},
		since:  time.UnixMilli(3000), nextTry: time.UnixMilli(4000),
	}
)

func TestAGrantWithExtensions1And2Opens(t *testing.T) {
	if got, err := Decode(sample(t, "grant-extensions-1-2.hex")); !reflect.DeepEqual(got, sampleGrant) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestADebtOfVersion1Opens(t *testing.T) {
	if got := readDebt(&record.Record{Body: sample(t, "debt-1.hex")}); !reflect.DeepEqual(got, sampleDebt) {
		t.Errorf("got %+v", got)
	}
}
