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
	if err := run(t, "a", memstore.New(), to); !errors.Is(err, storecopy.ErrEmptySource) || !maps.Equal(contents(t, from), contents(t, to)) {
		t.Errorf("got %v, and the backup has %v", err, contents(t, to))
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

var idKey = store.Key{Group: "store", Name: "id"}

// backedUp returns a store and its copy. Without ids, they are as 7902a11 left them.
func backedUp(t *testing.T, ids bool) (from, to *faultstore.Store) {
	from, to = faultstore.Wrap(memstore.New()), faultstore.Wrap(memstore.New())
	for i := range 200 {
		set(t, from, fmt.Sprint(i), "connection")
	}
	must(t, run(t, "a", from, to))
	if !ids {
		must(t, from.Delete(t.Context(), idKey, store.NoVersion))
		must(t, to.Delete(t.Context(), idKey, store.NoVersion))
	}
	return from, to
}

func wantRefused(t *testing.T, from, to store.Store) {
	t.Helper()
	before := contents(t, to)
	if err := run(t, "a", from, to); !errors.Is(err, storecopy.ErrOtherSource) || !maps.Equal(before, contents(t, to)) {
		t.Errorf("got %v, or the backup changed", err)
	}
}

func wantCopied(t *testing.T, from, to store.Store) {
	t.Helper()
	if err := run(t, "a", from, to); err != nil || !maps.Equal(contents(t, from), contents(t, to)) {
		t.Errorf("got %v, or the stores differ", err)
	}
}

func TestABackupFollowsOnlyItsOwnStore(t *testing.T) {
	for name, test := range map[string]func(t *testing.T, from, backup *faultstore.Store){
		"lost, and written to again": func(t *testing.T, _, backup *faultstore.Store) {
			lost := memstore.New()
			set(t, lost, "1", "the same user's new connection")
			wantRefused(t, lost, backup)
			must(t, run(t, "a", lost, memstore.New()))
			wantRefused(t, lost, backup)
		},
		"half restored, and then wholly": func(t *testing.T, _, backup *faultstore.Store) {
			restored := faultstore.Wrap(memstore.New())
			restored.Set(faultstore.Next(1, faultstore.Put, faultstore.Down))
			if run(t, "backup", backup, restored) == nil {
				t.Fatal("the restore did not stop")
			}
			set(t, restored, "ready", "probe")
			wantRefused(t, restored, backup)
			set(t, restored, "ready", "")
			must(t, run(t, "backup", backup, restored))
			set(t, restored, "1", "")
			wantCopied(t, restored, backup)
		},
		"every record replaced in time": func(t *testing.T, from, backup *faultstore.Store) {
			wantCopied(t, from, backup)
			for i := range 200 {
				set(t, from, fmt.Sprint(i), "refreshed")
			}
			wantCopied(t, from, backup)
		},
	} {
		for _, ids := range []bool{true, false} {
			t.Run(fmt.Sprint(name, ", ids ", ids), func(t *testing.T) {
				from, backup := backedUp(t, ids)
				test(t, from, backup)
			})
		}
	}
}

func TestALossDuringACopyDeletesNothing(t *testing.T) {
	from, to := backedUp(t, true)
	before := contents(t, to)
	lose := func(int) {
		for key := range before {
			must(t, from.Delete(t.Context(), key, store.NoVersion))
		}
	}
	err := (&storecopy.Copy{From: from, To: to, Source: "a", Begin: lose, Step: func() {}}).Run(t.Context())
	if !errors.Is(err, storecopy.ErrOtherSource) || !maps.Equal(before, contents(t, to)) {
		t.Errorf("got %v, or the backup changed", err)
	}
}

func TestASourceThatTakesNoWriteIsCopied(t *testing.T) {
	from, to := backedUp(t, false)
	set(t, from, "1", "")
	from.Set(faultstore.Next(100, faultstore.Put, faultstore.Down))
	wantCopied(t, from, to)
}
