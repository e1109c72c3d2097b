package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/schollz/progressbar/v3"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/operate/storecopy"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve"
	"github.com/coatcheck/coatcheck/internal/storeurl/storeopen"
)

type storeInitCommand struct{ withSettings }

func (c *storeInitCommand) Run(in *invocation) error {
	s, err := c.load(in)
	if err != nil {
		return err
	}
	if _, embedded := s.SQLiteFile(); embedded {
		err = useCore(in, s, serve.Create, func(*serve.Core) error { return nil })
		if err != nil {
			return err
		}
	} else if err := storeopen.Init(in.ctx, s.Store); err != nil {
		return s.Errorf("store", "%w", err)
	}
	fmt.Fprintln(in.stdout, storeopen.Mask(s.Store), "is ready")
	return nil
}

type storeCopyCommand struct {
	To string `required:"" placeholder:"URL" env:"COATCHECK_COPY_TO" help:"The store to copy to: an empty one, or an earlier copy of this one."`
	withSettings
}

func (c *storeCopyCommand) Run(in *invocation) error {
	s, err := c.load(in)
	if err != nil {
		return err
	}
	switch {
	case s.InMemory() || storeopen.Scheme(c.To) == "memory":
		return errors.New("a store in memory ends with its process, so nothing can be copied from or to it")
	case storeName(s.Store) == storeName(c.To):
		return errors.New("--to: names the store that is to be copied")
	}
	from, err := serve.OpenStore(in.ctx, s)
	if err != nil {
		return err
	}
	defer from.Close()
	to, err := openOrMake(in.ctx, c.To)
	if err != nil {
		return fmt.Errorf("--to: %w", err)
	}
	var bar *progressbar.ProgressBar
	copying := &storecopy.Copy{
		From: from, To: to, Source: storeName(s.Store),
		Begin: func(total int) { bar = newProgress(in.stderr, total, "copying") },
		Step:  func() { _ = bar.Add(1) }, // it objects to records that came after the count
	}
	err = errors.Join(copying.Run(in.ctx), to.Close())
	if bar == nil {
		return fmt.Errorf("nothing was copied: %w", err)
	}
	_ = bar.Finish()
	fmt.Fprintf(in.stdout, "copied %s to %s; %d had not changed, and %d were deleted there\n",
		count(int(copying.Written.Load()), "record"), storeopen.Mask(c.To), copying.Unchanged.Load(), copying.Deleted.Load())
	if err != nil {
		return fmt.Errorf("stopped early; run it again to finish: %w", err)
	}
	if copying.Unnamed != nil {
		fmt.Fprintf(in.stderr, "The source could not be given an id, so a later run needs some record to be unchanged: %s\n", oneLine(copying.Unnamed))
	}
	if file := serve.KeyFileInUse(s); file != "" {
		fmt.Fprintf(in.stdout, "The copy opens only with the keys in %s: set COATCHECK_KEYS_FILE=%[1]s\n", file)
	}
	return nil
}

// storeName names a store, whatever its password or the working directory.
func storeName(url string) string {
	if path, err := filepath.Abs(storeopen.SQLitePath(url)); storeopen.Scheme(url) == "sqlite" && err == nil {
		return "sqlite:" + path
	}
	return storeopen.Mask(url)
}

func openOrMake(ctx context.Context, url string) (storeopen.Store, error) {
	opened, err := storeopen.Open(ctx, url)
	if err != nil && storeopen.Init(ctx, url) == nil {
		return storeopen.Open(ctx, url)
	}
	return opened, err
}
