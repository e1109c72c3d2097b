package policy

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
)

// Rules say who may come in: whoever meets any one of them.
type Rules struct {
	// text is the same for two lists of the same rules.
	text string
	// addresses and users are the rules that a long list is made of. Others are the rest.
	addresses, users map[string]bool
	others           []rule
	// hasWildcard is whether one of them is a bare *, which covers an app's own users too.
	hasWildcard bool
}

type rule func(*Person) bool

// Admit reports whether who meets a rule.
func (r *Rules) Admit(who *Person) bool {
	if who.FromApp {
		return r.hasWildcard || r.users[who.ID()]
	}
	if len(r.addresses) > 0 && r.addresses[Lower(who.Address)] {
		return true
	}
	if len(r.users) > 0 && r.users[who.ID()] {
		return true
	}
	return slices.ContainsFunc(r.others, func(meets rule) bool { return meets(who) })
}

// An OpenList is how the rule file:PATH gets its file. What it returns reports
// whether the file has an address, which is given in lower case.
type OpenList func(path string) (has func(address string) bool, err error)

type ruleParser struct {
	providers map[string]config.Provider
	signIns   []string
	open      OpenList
}

// parse returns nil for no items. Several rules may share an item, with commas between,
// unless it is a group or a file, whose name may have commas.
func (p ruleParser) parse(items []string) (*Rules, error) {
	if len(items) == 0 {
		return nil, nil
	}
	rules := &Rules{text: strings.Join(slices.Sorted(slices.Values(items)), "\n"), addresses: map[string]bool{}, users: map[string]bool{}}
	for _, item := range items {
		texts := []string{item}
		_, bare := p.cutProvider(strings.TrimSpace(item))
		if kind, _ := cutKind(bare); kind != "group" && kind != "file" {
			texts = strings.Split(item, ",")
		}
		for _, text := range texts {
			if err := p.add(rules, strings.TrimSpace(text)); err != nil {
				return nil, err
			}
		}
	}
	return rules, nil
}

// cutKind splits a rule such as group:NAME. The kind is "" for any other.
func cutKind(text string) (kind, name string) {
	kind, name, _ = strings.Cut(text, ":")
	kind, name = Lower(strings.TrimSpace(kind)), strings.TrimSpace(name)
	if name == "" || !slices.Contains([]string{"group", "user", "file"}, kind) {
		return "", text
	}
	return kind, name
}

// cutProvider splits a rule that names its provider, such as work:group:admins.
func (p ruleParser) cutProvider(text string) (provider, bare string) {
	name, rest, _ := strings.Cut(text, ":")
	_, known := p.providers[name]
	if kind, _ := cutKind(text); kind != "" || !known {
		return "", text
	}
	return name, strings.TrimSpace(rest)
}

func (p ruleParser) add(rules *Rules, text string) error {
	provider, bare := p.cutProvider(text)
	kind, name := cutKind(bare)
	rules.hasWildcard = rules.hasWildcard || text == "*"
	if owner, subject, _ := strings.Cut(name, ":"); kind == "user" && subject == "*" {
		if _, known := p.providers[owner]; !known {
			return fmt.Errorf("%q names a provider that is not configured: write user:NAME:* with a name under providers, or oidc for that of --issuer", text)
		}
		provider, bare, kind = owner, "*", ""
	}
	switch {
	case provider == "" && kind == "user":
		rules.users[name] = true
		return nil
	case provider == "" && kind == "" && isAddress(bare):
		rules.addresses[Lower(bare)] = true
		return nil
	}
	if owner, rest, _ := strings.Cut(bare, ":"); kind == "" && strings.HasPrefix(Lower(rest), "group:") {
		return fmt.Errorf("%q names the provider %q, which is not configured%s", text, owner, p.advice("%s:"+strings.ReplaceAll(rest, "%", "%%")))
	}
	from, err := p.scope(text, provider, kind)
	if err != nil {
		return err
	}
	meets, err := p.rule(bare, from)
	if err != nil {
		return err
	}
	if meets == nil {
		return fmt.Errorf("%q is not a rule: use *, @example.com, ada@example.com, group:NAME, PROVIDER:group:NAME, user:ID or file:PATH", text)
	}
	if from == nil {
		rules.others = append(rules.others, meets)
	} else {
		rules.others = append(rules.others, func(who *Person) bool { return slices.Contains(from, who.Provider) && meets(who) })
	}
	return nil
}

// scope returns the providers whose users a rule is for, or nil for all. A verified address
// means the same at any. A wildcard or a group does not, so a new provider must not widen it.
func (p ruleParser) scope(text, provider, kind string) ([]string, error) {
	isWildcard := text == "*" || text == "@*"
	switch {
	case provider != "":
		return []string{provider}, nil
	case kind != "group" && !isWildcard:
		return nil, nil
	case len(p.signIns) == 0 && len(p.issuers()) == 0:
		return []string{}, nil // there are no users at all
	case len(p.signIns) == 0 && isWildcard:
		return nil, fmt.Errorf("%q covers the sign-in providers, and there is none: to admit all the tokens of an issuer%s", text, p.advice("user:%s:*"))
	case kind == "group" && len(p.signIns) != 1:
		return nil, fmt.Errorf("%q must name its provider, since any could have a group of that name%s", text, p.advice("%s:"+strings.ReplaceAll(text, "%", "%%")))
	default:
		return p.signIns, nil
	}
}

// issuers returns the providers whose bearer tokens are accepted.
func (p ruleParser) issuers() []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(p.providers)), func(name string) bool { return len(p.providers[name].BearerAudiences) == 0 })
}

// advice lists a rule for each provider that could be meant.
func (p ruleParser) advice(format string) string {
	names := p.signIns
	if len(names) == 0 {
		names = p.issuers()
	}
	var choices []string
	for _, name := range names {
		choices = append(choices, fmt.Sprintf("%q", fmt.Sprintf(format, name)))
	}
	if choices == nil {
		return ""
	}
	return ", write " + strings.Join(choices, " or ")
}

// rule returns nil if text is none. From are the providers that it is for.
func (p ruleParser) rule(text string, from []string) (rule, error) {
	kind, name := cutKind(text)
	subdomains, onlyUnder := strings.CutPrefix(text, "@*.")
	switch {
	case kind == "group":
		return p.inGroup(name, from), nil
	case kind == "file":
		has, err := p.open(name)
		return func(who *Person) bool { return who.Address != "" && has(Lower(who.Address)) }, err
	case text == "*":
		return func(*Person) bool { return true }, nil
	case text == "@*":
		return func(who *Person) bool { return who.Address != "" || who.machine }, nil
	case onlyUnder && isDomain(subdomains):
		within, at := atDomain("."+subdomains), atDomain(subdomains)
		return func(who *Person) bool { return within(who) && !at(who) }, nil
	case strings.HasPrefix(text, "@") && isDomain(text[1:]):
		return atDomain(text[1:]), nil
	case isAddress(text):
		return hasAddress(text), nil
	default:
		return nil, nil
	}
}

func isDomain(text string) bool { return text != "" && !strings.ContainsAny(text, "*:@ ") }

func isAddress(text string) bool {
	local, domain, _ := strings.Cut(text, "@")
	return isDomain(local) && isDomain(domain)
}

func (p ruleParser) inGroup(name string, from []string) rule {
	// GitHub's names of organisations and teams have no case.
	if len(from) == 1 && strings.EqualFold(p.providers[from[0]].Preset, "github") {
		return func(who *Person) bool {
			return slices.ContainsFunc(who.Groups, func(group string) bool { return Lower(group) == Lower(name) })
		}
	}
	return func(who *Person) bool { return slices.Contains(who.Groups, name) }
}

func hasAddress(address string) rule {
	address = Lower(address)
	return func(who *Person) bool { return Lower(who.Address) == address }
}

// atDomain matches exactly, or with a leading "." or "*." also the domains under it.
func atDomain(domain string) rule {
	parent, wide := strings.CutPrefix(strings.TrimPrefix(Lower(domain), "*"), ".")
	return func(who *Person) bool {
		at := strings.LastIndexByte(who.Address, '@')
		if at < 0 || who.personal {
			return false
		}
		theirs := Lower(who.Address[at+1:])
		isBeneath := wide && strings.HasSuffix(theirs, "."+parent)
		return theirs == parent || isBeneath
	}
}
