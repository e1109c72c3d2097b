package storecopy_test

import (
	"errors"
	"fmt"
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/operate/storecopy"
	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
	"github.com/coatcheck/coatcheck/store"
	"github.com/coatcheck/coatcheck/store/memstore"
)

func set(t *testing.T, s store.Store, name, data string) {
	t.Helper()
	key := store.Key{Group: "g", Name: name}
	err := s.Delete(t.Context(), key, store.NoVersion)
	if data != "" {
		expires := time.Now().Add(time.Duration(len(data)) * time.Hour).Truncate(time.Millisecond)
		err = errors.Join(err, s.Put(t.Context(), store.Record{Key: key, Data: []byte(data), Version: store.NewVersion(), Expires: expires}, store.NoVersion))
	}
	if err != nil {
		t.Fatal(err)
	}
}

func contents(t *testing.T, s store.Store) map[store.Key]string {
	t.Helper()
	all := map[store.Key]string{}
	for r, err := range s.Scan(t.Context()) {
		if err != nil {
			t.Fatal(err)
		}
		all[r.Key] = fmt.Sprintf("%s until %d", r.Data, r.Expires.UnixMilli())
	}
	return all
}

func run(t *testing.T, source string, from, to store.Store) error {
	return (&storecopy.Copy{From: from, To: to, Source: source, Begin: func(int) {}, Step: func() {}}).Run(t.Context())
}

func TestALaterRunBringsEveryChange(t *testing.T) {
	from, to := faultstore.Wrap(memstore.New()), faultstore.Wrap(memstore.New())
	for i := range 500 {
		set(t, from, fmt.Sprint(i), "first")
	}
	to.Set(faultstore.Next(1, faultstore.Put, faultstore.Down))
	if err := run(t, "a", from, to); !errors.Is(err, faultstore.ErrDown) || !strings.Contains(err.Error(), "writing to the target") {
		t.Fatalf("a failing target gave %v", err)
	}
	for _, change := range []func(){
		func() {},
		func() { set(t, from, "1", "changed"); set(t, from, "2", ""); set(t, from, "new", "x") },
	} {
		change()
		writes := from.Calls(faultstore.Put) + from.Calls(faultstore.Delete)
		if err := run(t, "a", from, to); err != nil || !maps.Equal(contents(t, from), contents(t, to)) {
			t.Fatalf("the stores differ: %v", err)
		}
		if from.Calls(faultstore.Put)+from.Calls(faultstore.Delete) != writes {
			t.Error("the source was written to")
		}
	}
}

func TestATargetInUseIsLeftAsItIs(t *testing.T) {
	for name, use := range map[string]func(to store.Store) (source string){
		"a logout there":       func(to store.Store) string { set(t, to, "1", "tombstone"); return "a" },
		"a sign-in there":      func(to store.Store) string { set(t, to, "other", "session"); return "a" },
		"another store's copy": func(store.Store) string { return "b" },
	} {
		from, to := memstore.New(), memstore.New()
		set(t, from, "1", "session")
		if err := run(t, "a", from, to); err != nil {
			t.Fatal(err)
		}
		set(t, from, "2", "session")
		source := use(to)
		before := contents(t, to)
		if err := run(t, source, from, to); !errors.Is(err, storecopy.ErrInUse) || !maps.Equal(before, contents(t, to)) {
			t.Errorf("%s: got %v, or the target changed", name, err)
		}
	}
}

func TestAStoreThatLostEverythingDoesNotEmptyItsBackup(t *testing.T) {
	from, to := memstore.New(), memstore.New()
	set(t, from, "1", "session")
	if err := run(t, "a", from, to); err != nil {
		t.Fatal(err)
	}
	if err := run(t, "a", memstore.New(), to); !errors.Is(err, storecopy.ErrEmptySource) || len(contents(t, to)) != 1 {
		t.Errorf("got %v, and the backup has %v", err, contents(t, to))
	}
}
