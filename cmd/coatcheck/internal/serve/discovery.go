package serve

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/record"
)

const (
	// DiscoveryTimeout bounds the wait for discovery documents.
	DiscoveryTimeout = 5 * time.Second
	// longestRediscovery is where the doubling pause between later attempts stops.
	longestRediscovery = time.Minute
)

// discover returns the sign-in providers whose discovery failed in a way that
// may pass. A restart during their outage must not stop us serving sessions.
func (c *Core) discover(ctx context.Context) (failing []string, err error) {
	ctx, cancel := context.WithTimeout(ctx, DiscoveryTimeout)
	defer cancel()
	for _, name := range c.settings.SignIns() {
		err := c.providers[name].Discover(ctx)
		if err == nil {
			err = c.providers[name].CheckSignIn()
		}
		if err == nil {
			continue
		}
		if mistake := mistakeIn(err); mistake != nil {
			return nil, c.settings.ProviderErrorf(name, mistake)
		}
		c.warnOfDiscovery(name, err)
		failing = append(failing, name)
	}
	return failing, nil
}

// mistakeIn returns an error if a failed discovery proves our settings wrong.
func mistakeIn(err error) error {
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
		if invalid, ok := errors.AsType[x509.CertificateInvalidError](err); ok && invalid.Reason == x509.Expired {
			return nil
		}
		return fmt.Errorf("%w: for a private CA, set --provider-ca", err)
	}
	failure, ok := errors.AsType[*oauth.Error](err)
	if !ok {
		return err
	}
	// One with a cause was a reply that held no metadata, such as a maintenance page.
	if failure.Reason == "misconfigured" && failure.Unwrap() == nil {
		return err
	}
	return nil
}

// rediscover tries the failing providers until they answer, or ctx ends.
func (c *Core) rediscover(ctx context.Context, failing []string) {
	for pause := DiscoveryTimeout; len(failing) > 0; pause = min(2*pause, longestRediscovery) {
		if record.Sleep(ctx, pause) != nil {
			return
		}
		failing = slices.DeleteFunc(failing, func(name string) bool {
			err := c.providers[name].Discover(ctx)
			if err == nil {
				c.logger.Info("discovery works again", "provider", name)
			} else if ctx.Err() == nil {
				c.warnOfDiscovery(name, err)
			}
			return err == nil
		})
	}
}

func (c *Core) warnOfDiscovery(name string, err error) {
	c.logger.Warn("discovery failed, so the provider is down or the issuer is wrong: serving existing sessions, and trying again",
		"provider", name, "error", err.Error())
}
