package keyring_test

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/keyring"
)

// The two base64 alphabets spell root differently.
var (
	root  = bytes.Repeat([]byte{0xfb, 0xff, 0xfe, 0x01}, 8)
	first = base64.StdEncoding.EncodeToString(root)
	other = strings.Repeat("ab", 32)
)

func ids(t *testing.T, list string) []string {
	t.Helper()
	ring, err := keyring.Parse(list)
	if err != nil {
		t.Fatalf("%q: %v", list, err)
	}
	ids, err := ring.IDs()
	if err != nil {
		t.Fatal(err)
	}
	return ids
}

func TestEverySpellingOfAKeyIsTheSameKey(t *testing.T) {
	want := ids(t, first)
	for _, key := range []string{
		hex.EncodeToString(root), strings.ToUpper(hex.EncodeToString(root)),
		base64.RawStdEncoding.EncodeToString(root), base64.URLEncoding.EncodeToString(root), base64.RawURLEncoding.EncodeToString(root),
	} {
		for _, form := range []string{"%s", "%s\n", "\ufeff%s\r\n", "\n\n  %s  \n", `"%s"`, "'%s',", "# current\n%s # since May\n"} {
			if got := ids(t, fmt.Sprintf(form, key)); !slices.Equal(got, want) {
				t.Errorf("%q in %q gives %v, want %v", key, form, got, want)
			}
		}
	}
}

func TestAListKeepsItsOrder(t *testing.T) {
	want := append(ids(t, first), ids(t, other)...)
	for _, separator := range []string{",", " , ", "\n", "\r\n\r\n"} {
		if got := ids(t, first+separator+other); !slices.Equal(got, want) {
			t.Errorf("with %q: got %v, want %v", separator, got, want)
		}
	}
}

func TestABadKeyIsNamedAndNotShown(t *testing.T) {
	for list, want := range map[string]string{
		"":                             "no key",
		"# " + first:                   "no key",
		other + "," + first[:40]:       "key 2 of 2",
		other[:62]:                     "62 characters",
		"kms:" + first:                 "KMS",
		"\xff\xfe" + first + "\x00":    "UTF-16",
		strings.Repeat(first+",", 100): "more than 64",
	} {
		_, err := keyring.Parse(list)
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), first[:8]) || strings.Contains(err.Error(), other[:8]) {
			t.Errorf("%.20q: got %v, want an error with %q and no key", list, err, want)
		}
	}
	if _, err := keyring.KeyFromText("only thirty-one characters long"); err == nil {
		t.Error("a short text secret was accepted")
	}
}

func TestPrintingShowsNoKey(t *testing.T) {
	key, _ := keyring.KeyFromBytes(root)
	ring, _ := keyring.New(key)
	printed := fmt.Sprintf("%v %+v %#v %x %v %#v", key, key, key, key, *ring, *ring)
	for _, spelling := range []string{first[:8], "fbfffe01", "251 255", "0xfb, 0xff"} {
		if strings.Contains(printed, spelling) {
			t.Errorf("%s shows the key", printed)
		}
	}
}

type schedule struct {
	keys []keyring.Key
	err  error
}

func (s *schedule) Keys() ([]keyring.Key, error) { return s.keys, s.err }

func TestAKeyringFollowsItsSource(t *testing.T) {
	a, _ := keyring.ParseKey(first)
	b, _ := keyring.ParseKey(other)
	source := new(schedule)
	ring := keyring.FromSource(source)
	for _, step := range []struct {
		schedule
		want []string
	}{
		{schedule{keys: []keyring.Key{a, b}}, []string{a.ID(), b.ID()}},
		{schedule{keys: []keyring.Key{b, a}}, []string{b.ID(), a.ID()}},
		{schedule{keys: []keyring.Key{b, a}, err: errors.New("stale")}, nil},
		{schedule{}, nil},
	} {
		*source = step.schedule
		if got, err := ring.IDs(); !slices.Equal(got, step.want) || (err == nil) != (step.want != nil) {
			t.Errorf("got %v, %v; want %v", got, err, step.want)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{first, other + "," + first, "\ufeff'" + other + "' # x\r\n", "kms:AAAA"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, list string) {
		ring, err := keyring.Parse(list)
		if err != nil {
			if strings.Contains(err.Error(), first[:8]) || strings.Contains(err.Error(), other[:8]) {
				t.Fatalf("%v quotes a key", err)
			}
			return
		}
		want, _ := ring.IDs()
		if got := ids(t, "\ufeff"+strings.ReplaceAll(list, "\n", "\r\n")+"\n"); len(got) == 0 || !slices.Equal(got, want) {
			t.Fatalf("saved by another editor it gives %v, not %v", got, want)
		}
	})
}
