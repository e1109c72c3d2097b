package main

import (
	"fmt"
	"maps"
	"slices"
	"text/tabwriter"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/keyring/awskms"
)

type keysNewCommand struct {
	KMS string `name:"kms" placeholder:"KEY" help:"Wrap it with this AWS KMS key: an id, an ARN or an alias."`
}

func (c *keysNewCommand) Run(in *invocation) (err error) {
	key := keyring.Generate()
	if c.KMS != "" {
		key, err = awskms.Generate(in.ctx, c.KMS, awskms.Options{})
		if err != nil {
			return fmt.Errorf("--kms: %w", err)
		}
	}
	_, err = fmt.Fprintln(in.stdout, key.Reveal())
	return err
}

// A census is the store's records, by what sealed them.
type census struct {
	counts map[string]int
	// sealer is what seals new records, and ids are the keyring's keys.
	sealer string
	ids    []string
}

func takeCensus(in *invocation, core *serve.Core) (c census, err error) {
	c.ids, err = core.Keys.IDs()
	if err != nil {
		return c, err
	}
	c.sealer, err = core.Table.Sealer()
	if err != nil {
		return c, err
	}
	c.counts, err = core.Table.Census(in.ctx)
	return c, err
}

func (c census) advice(id string) string {
	switch {
	case id == c.sealer:
		return "seals new records"
	case id == c.ids[0]:
		return "first: seals cookies"
	case id == record.SealedByUnknown:
		return "written by a later release, and left alone"
	case !slices.Contains(c.ids, id) && id != record.SealedByDataKey:
		return "not in this keyring: these records get 503 until it is back, or they expire"
	case c.counts[id] > 0:
		return `still needed: run "coatcheck keys reseal"`
	default:
		return "can be dropped"
	}
}

type keysStatusCommand struct{ withSettings }

func (c *keysStatusCommand) Run(in *invocation) error {
	return c.withCore(in, serve.Open, func(core *serve.Core) error {
		census, err := takeCensus(in, core)
		if err != nil {
			return err
		}
		rows := slices.Clone(census.ids)
		for _, id := range append(slices.Sorted(maps.Keys(census.counts)), census.sealer) {
			if !slices.Contains(rows, id) {
				rows = append(rows, id)
			}
		}
		out := tabwriter.NewWriter(in.stdout, 0, 0, 2, ' ', 0)
		fmt.Fprintln(out, "KEY\tRECORDS\tSTATE")
		for _, id := range rows {
			fmt.Fprintf(out, "%s\t%d\t%s\n", id, census.counts[id], census.advice(id))
		}
		if len(census.ids) > 1 {
			fmt.Fprintln(out, "\nSealed cookies are not counted. After a key stops being first, keep it for 15 minutes for\n"+
				"sign-ins under way, and for as long as any cookie session or backup cookie lasts.")
		}
		return out.Flush()
	})
}

type keysResealCommand struct{ withSettings }

func (c *keysResealCommand) Run(in *invocation) error {
	return c.withCore(in, serve.Open, func(core *serve.Core) error {
		census, err := takeCensus(in, core)
		if err != nil {
			return err
		}
		total, done, skipped := -census.counts[census.sealer], 0, 0
		for _, n := range census.counts {
			total += n
		}
		bar := newProgress(in.stderr, total, "resealing")
		err = core.Table.Reseal(in.ctx, func(unreadable error) {
			if unreadable != nil {
				skipped++
			} else {
				done++
			}
			_ = bar.Add(1) // it objects to records that came after the census
		})
		_ = bar.Finish()
		fmt.Fprintf(in.stdout, "resealed %s under %s\n", count(done, "record"), census.sealer)
		switch {
		case err != nil:
			return fmt.Errorf("stopped early; run it again to go on: %w", err)
		case skipped > 0:
			return fmt.Errorf(`left %s alone that this keyring cannot open: see "coatcheck keys status"`, count(skipped, "record"))
		}
		return nil
	})
}
