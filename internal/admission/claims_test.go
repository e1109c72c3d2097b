package admission

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/session"
)

func TestAnAdoptedSessionTakesTheClaimsIfTheSubjectsMatch(t *testing.T) {
	for name, c := range map[string]struct {
		subject              string
		refreshable, revoked bool
		want                 error
	}{
		"by a refresh":                  {subject: "alice", refreshable: true, want: ErrNotAllowed},
		"by userinfo":                   {subject: "alice", want: ErrNotAllowed},
		"another subject, by a refresh": {subject: "old-42", refreshable: true},
		"another subject, by userinfo":  {subject: "old-42"},
		"a revoked token":               {subject: "alice", revoked: true, want: session.ErrEnded},
	} {
		run(t, name, func(t *testing.T, r *rig) {
			r.editGrant(func(g *grant.Grant) {
				g.Account, g.GroupsInToken = oauth.Identity{Subject: c.subject, Groups: []string{"staff"}}, false
				g.ID, g.Issued, g.Expires = "", time.Time{}, time.Time{}
				if !c.refreshable {
					g.Refresh = ""
				}
			})
			r.join("alumni")
			if c.revoked {
				r.idp.RevokeUser("alice")
			}
			_, _ = r.bySession() // this starts the grace period
			time.Sleep(grace)
			_, err := r.bySession()
			wantReason(t, err, c.want)
		})
	}
}

func TestKeycloaksRolesJoinTheGroupsOfARefreshedIDToken(t *testing.T) {
	run(t, "userinfo lists none", func(t *testing.T, r *rig) {
		p, err := oauth.New(oauth.Config(r.idp.Config("idp")), oauth.Extras{KeycloakRoles: true})
		r.must(err)
		grants, err := grant.NewKeeper(r.engine, []*oauth.Provider{p}, 1)
		r.must(err)
		t.Cleanup(func() { r.must(grants.Close(context.Background())) })
		r.gate.Grants = grants
		r.editGrant(func(g *grant.Grant) { g.GroupsInToken = false })
		r.idp.Intercept(func(w http.ResponseWriter, req *http.Request, next http.Handler) {
			reply := map[string]any{"sub": "alice"}
			if req.URL.Path != "/userinfo" {
				answer := httptest.NewRecorder()
				next.ServeHTTP(answer, req)
				_ = json.Unmarshal(answer.Body.Bytes(), &reply)
				reply["access_token"] = "e30." + base64.RawURLEncoding.EncodeToString([]byte(`{"realm_access": {"roles": ["editor"]}}`)) + ".c2ln"
			}
			_ = json.NewEncoder(w).Encode(reply)
		})
		for range 2 {
			time.Sleep(tokenLife)
			who, err := r.bySession()
			r.must(err)
			if got := who.Account().Groups; !slices.Equal(got, []string{"staff", "role:editor"}) {
				t.Errorf("the groups are %q", got)
			}
		}
	})
}
