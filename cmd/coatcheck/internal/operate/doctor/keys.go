package doctor

import (
	"context"
	"fmt"
	"os"
	"runtime"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve"
	"github.com/coatcheck/coatcheck/internal/seal"
)

// keys returns the keyring, or nil if it does not open, and a function that closes it.
func (d *checker) keys(ctx context.Context) (*seal.Ring, func()) {
	if d.s.IDSalt == "" {
		d.add(Warn, "keys", "with no salt, a copy of the store lets a guessed user id be confirmed",
			`before the first user signs in, set COATCHECK_ID_SALT to the output of "coatcheck keys new"`)
	}
	if serve.LacksKey(d.s) {
		if path, err := serve.NewKeyFile(ctx, d.s); err != nil {
			d.add(Fail, "keys", err.Error(), "")
		} else {
			d.add(Warn, "keys", "there is no key yet", "serve will make "+path+"; or set COATCHECK_KEYS")
		}
		return nil, func() {}
	}
	d.keyFile()
	keys, closeKeys, err := serve.OpenKeys(ctx, d.s)
	if err != nil {
		d.add(Fail, "keys", err.Error(), "")
		return nil, func() {}
	}
	if ids, err := keys.IDs(); err == nil {
		d.add(OK, "keys", fmt.Sprintf("%d in the keyring; %s seals", len(ids), ids[0]), "")
	}
	return keys, closeKeys
}

func (d *checker) keyFile() {
	file := serve.KeyFile(d.s)
	info, err := os.Stat(file)
	if err != nil {
		return // there is none, or opening the keys will say what is wrong
	}
	inUse, besideStore := !d.s.HasOwnKeys(), file == serve.KeyFileBesideStore(d.s)
	if inUse && info.Mode().Perm()&0o077 != 0 && runtime.GOOS != "windows" {
		d.add(Fail, "keys", "other users can read the key file", "chmod 600 "+file)
	}
	switch {
	case besideStore:
		d.add(Warn, "keys", "the key lies beside the store, so a copy of the folder has both",
			"move "+file+" out of that folder and its backups, and set COATCHECK_KEYS_FILE=ITS-NEW-PATH, unless your keys include it already")
	case inUse:
		d.add(OK, "keys", "this try-out's key is in "+file, "")
	}
}
