package serve

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/internal/clock"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/seal"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/store"
)

const (
	sampleSize    = 200
	sampleTimeout = 10 * time.Second
)

// A Sample is some of the store's sessions and connections, tried with our keys and salt.
type Sample struct{ Records, LackKey, OtherSalt int }

// TakeSample opens the first records that the store yields.
func TakeSample(ctx context.Context, s *config.Settings, from store.Store, keys *seal.Ring) (sample Sample, err error) {
	ctx, cancel := context.WithTimeout(ctx, sampleTimeout)
	defer cancel()
	table, name := record.NewTable(from, keys, s.IDSalt, clock.Clock{}, nil), bareName(s.CookieName)
	for r, err := range table.Scan(ctx, name+":s:", name+":t:") {
		sample.Records++
		switch {
		case record.LostKey(err):
			sample.LackKey++
		case err != nil && !record.Unreadable(err):
			return sample, err
		case err == nil:
			if user := ownerOf(r, name); user != "" && table.UserGroup(user) != r.Key.Group {
				sample.OtherSalt++
			}
		}
		if sample.Records == sampleSize {
			break
		}
	}
	return sample, nil
}

func bareName(cookie string) string {
	return strings.TrimPrefix(strings.TrimPrefix(cookie, "__Host-"), "__Secure-")
}

// ownerOf returns "" for a record that is nobody's.
func ownerOf(r record.Record, name string) string {
	if strings.HasPrefix(r.Key.Name, name+":s:") {
		return session.OwnerOf(r)
	}
	if g, _ := grant.Decode(r.Body); g != nil {
		return g.User
	}
	return ""
}

// Fault says what the sample shows to be wrong, if anything.
func (s Sample) Fault() (err error) {
	if s.LackKey > 0 {
		err = fmt.Errorf(`%d of %d sampled records need a key that is not in the keyring, and their users get 503: restore it, and see "coatcheck keys status"`, s.LackKey, s.Records)
	}
	if s.OtherSalt > 0 {
		err = errors.Join(err, fmt.Errorf("%d of %d sampled records were stored under another id salt, so their users cannot be revoked "+
			"and their connections are not found: restore COATCHECK_ID_SALT", s.OtherSalt, s.Records))
	}
	return err
}

// warnOfSample is silent if the store cannot be scanned: a server need not be allowed to.
func (c *Core) warnOfSample(ctx context.Context) {
	sample, _ := TakeSample(ctx, c.settings, c.store, c.Keys)
	if fault := sample.Fault(); fault != nil {
		c.logger.Warn("the keys or the id salt do not fit the store", "error", fault.Error())
	}
}

// CheckSalt fails if records were stored under another id salt, which explains why an id found nothing.
func (c *Core) CheckSalt(ctx context.Context) error {
	sample, _ := TakeSample(ctx, c.settings, c.store, c.Keys) // a command need not be allowed to scan
	return Sample{Records: sample.Records, OtherSalt: sample.OtherSalt}.Fault()
}
