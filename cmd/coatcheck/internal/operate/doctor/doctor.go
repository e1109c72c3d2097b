// Package doctor is "coatcheck doctor": a production checklist. Each file checks
// one subject: the keys, the store and each kind of it, the providers, and the
// other settings.
package doctor

import (
	"context"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve"
)

// A Level says how much a finding matters.
type Level int

// The levels, from best to worst.
const (
	OK   Level = iota
	Warn       // it works, but a promise is weaker than it could be
	Fail       // it does not work, or breaks a promise
)

func (l Level) String() string { return [...]string{"ok", "warn", "fail"}[l] }

// A Finding is one line of "coatcheck doctor".
type Finding struct {
	Level   Level
	Subject string
	Message string
	// Fix says what to do. It is empty if all is well, or if Message says it.
	Fix string
}

// A checker collects what "coatcheck doctor" finds.
type checker struct {
	s        *config.Settings
	findings []Finding
}

// Run holds the settings, and the systems that they name, to a production
// checklist. It makes no file, and leaves nothing in the store.
func Run(ctx context.Context, s *config.Settings) []Finding {
	d := &checker{s: s}
	if err := serve.DryRun(ctx, *s); err != nil {
		d.add(Fail, "settings", err.Error(), "")
	}
	keys, closeKeys := d.keys(ctx)
	defer closeKeys()
	d.store(ctx, keys)
	d.providers(ctx)
	d.upstreams(ctx)
	d.mcpClients(ctx)
	d.tenants()
	d.cookie()
	d.rules()
	d.privateAPI()
	return d.findings
}

func (d *checker) add(level Level, subject, message, fix string) {
	d.findings = append(d.findings, Finding{Level: level, Subject: subject, Message: message, Fix: fix})
}
