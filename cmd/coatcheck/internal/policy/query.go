package policy

import (
	"fmt"
	"net/url"
	"strings"
)

// QueryRules reads the allowed_ parameters of a check. Each kind that is given
// must be met. One that we do not know would be a restriction that we ignore,
// so it is an error.
func (p *Policy) QueryRules(rawQuery string) (all []*Rules, err error) {
	if !strings.Contains(Lower(unescape(rawQuery, everything)), "allowed") {
		return nil, nil
	}
	query, err := url.ParseQuery(rawQuery)
	if err != nil {
		return nil, fmt.Errorf("the check's query is malformed: %w", err)
	}
	for name, values := range query {
		if !strings.HasPrefix(PlainName(name), "allowed-") {
			continue
		}
		if name != "allowed_groups" && name != "allowed_emails" && name != "allowed_email_domains" {
			return nil, fmt.Errorf("the check has the unknown parameter %.40q", name)
		}
		rules := new(Rules)
		for item := range strings.SplitSeq(strings.Join(values, ","), ",") {
			if err := p.addFromQuery(rules, name, strings.TrimSpace(item)); err != nil {
				return nil, fmt.Errorf("the check's %s: %w", name, err)
			}
		}
		if rules.others != nil {
			all = append(all, rules)
		}
	}
	return all, nil
}

func (p *Policy) addFromQuery(rules *Rules, name, item string) error {
	switch {
	case item == "":
	case name == "allowed_emails":
		rules.others = append(rules.others, hasAddress(item))
	case name == "allowed_email_domains":
		rules.others = append(rules.others, atDomain(item))
	default:
		provider, bare := p.parser.cutProvider(item)
		if kind, _ := cutKind(bare); provider == "" || kind != "group" {
			item = "group:" + item
		}
		return p.parser.add(rules, item)
	}
	return nil
}
