package gateway

import (
	"context"
	"fmt"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/policy"
	"github.com/coatcheck/coatcheck/event"
)

const (
	// maxAddressFile has room for half a million addresses.
	maxAddressFile = 32 << 20
	// followInterval is how long what was read from the file counts, before we look at it again.
	followInterval = time.Second
)

// An addressFile is that of a rule like file:PATH. It has an address on each line,
// and whatever follows a comma or a # is a note. While it cannot be read, it admits nobody.
type addressFile struct {
	path   string
	events event.Handler

	mu        sync.Mutex
	addresses map[string]bool
	looked    time.Time
	// read describes the file as it was read, and is nil if that failed.
	read os.FileInfo
}

// addressFiles lets the rules that name one file share it.
type addressFiles map[string]*addressFile

func (files addressFiles) opener(events event.Handler) policy.OpenList {
	return func(path string) (func(string) bool, error) {
		if files[path] == nil {
			f := &addressFile{path: path, events: events}
			if err := f.follow(); err != nil {
				return nil, fmt.Errorf("file: %w", err)
			}
			files[path] = f
		}
		return files[path].has, nil
	}
}

func (f *addressFile) has(address string) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if time.Since(f.looked) >= followInterval {
		wasRead := f.read != nil
		if err := f.follow(); err != nil && wasRead {
			f.warn(fmt.Errorf("a file of addresses admits nobody until it can be read: %w", err))
		}
	}
	return f.addresses[address]
}

// follow reads the file again if it has changed.
func (f *addressFile) follow() error {
	f.looked = time.Now()
	info, err := os.Stat(f.path)
	if err == nil && f.read != nil && isUnchanged(f.read, info) {
		return nil
	}
	f.addresses, f.read = nil, nil
	if err != nil {
		return err
	}
	text, err := config.ReadTextUpTo(f.path, maxAddressFile)
	if err != nil {
		return err
	}
	var odd []int
	f.read = info
	f.addresses, odd = parseAddresses(text)
	if odd != nil {
		f.warn(fmt.Errorf("%s:%d: this line is not one address, and only its first field counts (%d lines are like that)", f.path, odd[0], len(odd)))
	}
	return nil
}

func isUnchanged(a, b os.FileInfo) bool {
	return os.SameFile(a, b) && a.Size() == b.Size() && a.ModTime().Equal(b.ModTime())
}

func (f *addressFile) warn(err error) {
	f.events.Emit(context.Background(), event.Event{Kind: event.Warning, Reason: "address_file", Err: err})
}

// parseAddresses also returns the numbers of the lines that do not look like an address.
func parseAddresses(text string) (addresses map[string]bool, odd []int) {
	addresses = map[string]bool{}
	for i, line := range strings.Split(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text), "\n") {
		// An address may have a # inside it, as a guest's at Entra has.
		line, _, _ = strings.Cut(" "+strings.ReplaceAll(line, "\t", " "), " #")
		note := ""
		if end := strings.IndexAny(line, ",;"); end >= 0 {
			line, note = line[:end], line[end:]
		}
		address := strings.TrimSpace(strings.Trim(strings.TrimSpace(line), `"`))
		if address == "" {
			continue
		}
		addresses[policy.Lower(address)] = true
		if strings.Count(address, "@") != 1 || strings.ContainsAny(address, " <*") || address[0] == '@' || strings.Contains(note, "@") {
			odd = append(odd, i+1)
		}
	}
	return addresses, odd
}
