package policy

import (
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
)

type tools = map[string]config.Tool

func TestEveryPatternAppliesAndAnExactNameInherits(t *testing.T) {
	yes, no := new(true), new(false)
	r := compile(t, route{Path: "/mcp", MCP: true, Tools: tools{
		"delete_*":     {Allow: staff, Confirm: yes},
		"*_prod*db":    {Allow: admins, MaxAge: config.Duration(time.Hour)},
		"*db":          {MaxAge: fiveMinutes},
		"delete_repo":  {MaxAge: fiveMinutes},
		"delete_draft": {Confirm: no},
		"delete_mine":  {Allow: []string{"*"}},
		"export*":      {Deny: yes},
		"export_one":   {Deny: no},
		"export_two":   {Allow: []string{"*"}},
		"a*a":          {Deny: yes},
		"Shutdown":     {Deny: yes},
	}}).Routes[0]
	refused, confirm := ToolVerdict{Refused: true}, ToolVerdict{Confirm: true}
	for call, want := range map[string]ToolVerdict{
		"list_repos":                  {},
		"delete_x":                    refused,
		"delete_x staff":              confirm,
		"delete_repo":                 refused,
		"delete_repo staff":           {Confirm: true, MaxAge: 5 * time.Minute},
		"delete_draft":                refused,
		"delete_draft staff":          {},
		"Delete_Draft staff":          confirm,
		"delete_mine":                 confirm,
		"DELETE_MINE":                 refused,
		"delete_prod_db staff":        refused,
		"delete_prod_db admins":       refused,
		"delete_prod_db admins staff": {Confirm: true, MaxAge: 5 * time.Minute},
		"export":                      refused,
		"export_one":                  {},
		"export_two":                  refused,
		"a":                           {},
		"aa":                          refused,
		"ſhutdown":                    refused,
	} {
		words := strings.Fields(call)
		got := r.JudgeTool(words[0], &Person{Provider: "oidc", Groups: words[1:]})
		if got.Refused {
			got = refused
		}
		if got != want {
			t.Errorf("%s: got %+v, want %+v", call, got, want)
		}
	}
}
