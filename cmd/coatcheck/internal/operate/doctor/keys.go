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
	if _, embedded := d.s.SQLiteFile(); embedded && d.s.Keys == "" {
		info, err := os.Stat(serve.KeyFile(d.s))
		if err != nil {
			d.add(Warn, "keys", "there is no key yet", "serve will make "+serve.KeyFile(d.s)+"; or set COATCHECK_KEYS")
			return nil, func() {}
		}
		if info.Mode().Perm()&0o077 != 0 && runtime.GOOS != "windows" {
			d.add(Fail, "keys", "other users can read the key file", "chmod 600 "+serve.KeyFile(d.s))
		}
		d.add(Warn, "keys", "the key lies beside the store, so a copy of the folder has both", "move it to COATCHECK_KEYS or COATCHECK_KEYS_FILE")
	}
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
