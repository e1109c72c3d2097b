package oauth

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/internal/oauth/oauthjson"
	"github.com/coatcheck/coatcheck/secret"
)

// completeFromGitHub adds what GitHub keeps apart from the profile: a verified
// address, and as groups the user's organisations (acme) and teams (acme:ops).
func (p *Provider) completeFromGitHub(ctx context.Context, id *Identity, access secret.String) error {
	err := p.eachAtGitHub(ctx, "/emails", access, func(email oauthjson.Object) {
		if email.IsTrue("primary") && email.IsTrue("verified") {
			id.Email, id.EmailVerified = email.Text("email"), true
		}
	})
	if err != nil {
		return err
	}
	err = p.eachGitHubOrganisation(ctx, access, func(org oauthjson.Object) {
		if name := org.Text("login"); name != "" {
			id.Groups = append(id.Groups, name)
		}
	})
	if err != nil {
		return err
	}
	return p.eachAtGitHub(ctx, "/teams", access, func(team oauthjson.Object) {
		if org, slug := team.Text("organization.login"), team.Text("slug"); org != "" && slug != "" {
			id.Groups = append(id.Groups, org+":"+slug)
		}
	})
}

// eachGitHubOrganisation visits those that the user is a member of.
func (p *Provider) eachGitHubOrganisation(ctx context.Context, access secret.String, visit func(oauthjson.Object)) error {
	if isFromGitHubApp := strings.HasPrefix(access.Reveal(), "ghu_"); !isFromGitHubApp {
		return p.eachAtGitHub(ctx, "/orgs", access, visit)
	}
	// Such a token gets 200 and an empty list from /user/orgs. This list also
	// has invitations and billing managers, who are no members.
	return p.eachAtGitHub(ctx, "/memberships/orgs", access, func(membership oauthjson.Object) {
		role := membership.Text("role")
		isMember := role == "member" || role == "admin"
		if isMember && membership.Text("state") == "active" {
			visit(oauthjson.Parse(membership["organization"]))
		}
	})
}

// gitHubRateLimit returns nil for any other reply. GitHub says 403 for a
// rate limit too, which must not read as "no groups" or as a refusal.
func (r reply) gitHubRateLimit() *Error {
	if r.ok() || r.status == http.StatusUnauthorized {
		return nil
	}
	body := strings.ToLower(string(r.body))
	switch {
	case r.header.Get("X-Ratelimit-Remaining") == "0", r.header.Get("Retry-After") != "":
		return &Error{Reason: reasonRateLimit, RetryAfter: r.retryAfter(), detail: "its rate limit is used up"}
	case strings.Contains(body, "rate limit"), strings.Contains(body, "abuse detection"):
		// A secondary limit may have neither header. GitHub then asks for a minute's wait.
		return &Error{Reason: reasonRateLimit, RetryAfter: time.Minute, detail: "its secondary rate limit is reached"}
	}
	return nil
}

// maxGitHubPages, of 100 items each, is more groups than a session holds.
const maxGitHubPages = 30

// eachAtGitHub reads the list at a path under the profile's URL. It builds each
// page's address itself, so that the token goes nowhere else.
func (p *Provider) eachAtGitHub(ctx context.Context, path string, access secret.String, visit func(oauthjson.Object)) error {
	more := true
	for page := 1; more && page <= maxGitHubPages; page++ {
		address := fmt.Sprintf("%s%s?per_page=100&page=%d", p.stated.Profile, path, page)
		err := p.call(ctx, bearerGet(address, access), func(r reply) *Error {
			var items []oauthjson.Object
			_ = json.Unmarshal(r.body, &items) // without the scope for it, there is no list
			for _, item := range items {
				visit(item)
			}
			more = strings.Contains(r.header.Get("Link"), `rel="next"`)
			return cmp.Or(r.gitHubRateLimit(), r.outage())
		})
		if err != nil {
			return err
		}
	}
	return nil
}
