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
	sampleSize = 200
	// saltSearchSize is how far a start looks for a user's record, among those of guests and tombstones.
	saltSearchSize = 5000
	sampleTimeout  = 10 * time.Second
)

// A Sample is some of the store's sessions and connections, tried with our keys and salt.
type Sample struct{ Records, LackKey, OurSalt, OtherSalt int }

// TakeSample opens the first records that the store yields.
func TakeSample(ctx context.Context, s *config.Settings, from store.Store, keys *seal.Ring) (Sample, error) {
	return sampleUntil(ctx, s, from, keys, func(sample Sample) bool { return sample.Records == sampleSize })
}

func sampleUntil(ctx context.Context, s *config.Settings, from store.Store, keys *seal.Ring, enough func(Sample) bool) (sample Sample, err error) {
	ctx, cancel := context.WithTimeout(ctx, sampleTimeout)
	defer cancel()
	table, name := record.NewTable(from, keys, s.IDSalt, clock.Clock{}, nil), bareName(s.CookieName)
	for r, err := range table.Scan(ctx, name+":s:", name+grant.ConnectionInfix) {
		sample.Records++
		switch {
		case record.LostKey(err):
			sample.LackKey++
		case err != nil && !record.Unreadable(err):
			return sample, err
		case err == nil:
			switch user := ownerOf(r, name); {
			case user == "":
			case table.UserGroup(user) == r.Key.Group:
				sample.OurSalt++
			default:
				sample.OtherSalt++
			}
		}
		if enough(sample) {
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

// refuseOtherSalt fails if users' records open, and none fits the id salt. Every
// revocation would then succeed and end nothing. One that fits is enough: with
// records under two salts, neither could be used otherwise.
func (c *Core) refuseOtherSalt(ctx context.Context) error {
	sample, _ := sampleUntil(ctx, c.settings, c.store, c.Keys, func(s Sample) bool { // we need not be allowed to scan
		return s.OurSalt > 0 || s.OtherSalt == sampleSize || s.Records == saltSearchSize
	})
	if sample.OurSalt > 0 || sample.OtherSalt == 0 {
		return nil
	}
	advice := "set COATCHECK_ID_SALT=THE-EARLIER-SALT"
	if c.settings.IDSalt != "" {
		advice += `, or "unset COATCHECK_ID_SALT" if there was none`
	}
	return c.settings.Errorf("id-salt", "the store's records were stored under another id salt, so no user could be revoked and no connection found: %s", advice)
}

// refuseOtherKeys fails if the store has records, and our keys open none. An app's secret is changed, or made up at
// each start, more lightly than a key is, and every user who came back would get 503 with no word of why.
func (c *Core) refuseOtherKeys(ctx context.Context) error {
	sample, _ := sampleUntil(ctx, c.settings, c.store, c.Keys, func(s Sample) bool { // we need not be allowed to scan
		return s.Records > s.LackKey || s.Records == saltSearchSize
	})
	if sample.Records == 0 || sample.Records > sample.LackKey {
		return nil
	}
	return fmt.Errorf("the records in %s were sealed under another secret or key: give the app its earlier secret, or list that after the new one. "+
		"To start again with no sessions or connections, delete the store", c.StoreName())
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
