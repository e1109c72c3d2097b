package oauth

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/oauth/oauthjson"
)

// readGroups returns the groups in claims, or nil if they say nothing of any.
// What it cannot read admits nobody, and is logged with its cure.
func (p *Provider) readGroups(ctx context.Context, claims oauthjson.Object) []string {
	path := p.config.GroupsClaim
	warn := func(format string, args ...any) {
		p.config.Events.Emit(ctx, event.Event{Kind: event.Warning, Reason: "groups", Provider: p.Name(), Err: fmt.Errorf(format, args...)})
	}
	values := claims.FindAll(path)
	if values == nil {
		if oauthjson.Parse(claims["_claim_names"])[path] != nil || claims.IsTrue("hasgroups") {
			warn("the user has too many groups for a token, so the claim %s was left out (_claim_names or hasgroups says so): "+
				"at Entra, send only the groups that are assigned to the application, or use app roles and --groups-claim roles", path)
		}
		return nil
	}
	groups := []string{}
	var unread oauthjson.Object
	for _, value := range values {
		fields := oauthjson.Parse(value)
		switch text := oauthjson.Text(value); {
		case text != "":
			groups = append(groups, text)
		case p.preset.groupsAreKeys:
			groups = append(groups, slices.Sorted(maps.Keys(fields))...)
		case len(fields) > 0:
			unread = fields
		}
	}
	if unread != nil {
		names := slices.Sorted(maps.Keys(unread))
		example := names[0]
		if unread["name"] != nil {
			example = "name"
		}
		warn("the claim %s holds objects, with the fields %.200q, so it gives no groups: name a field, as in --groups-claim %s.%.40s",
			path, strings.Join(names, " "), path, example)
	}
	return groups
}
