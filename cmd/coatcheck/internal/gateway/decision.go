package gateway

import (
	"errors"
	"net/http"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/mcp"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/policy"
	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/web/pages"
	"github.com/coatcheck/coatcheck/login"
	"github.com/coatcheck/coatcheck/provider"
	"github.com/coatcheck/coatcheck/secret"
)

// Compile returns the policy of s, with its files of addresses opened.
func Compile(s *config.Settings, events event.Handler) (*policy.Policy, error) {
	return policy.Compile(s, addressFiles{}.opener(events))
}

// A decision is the policy's, and what has come of it so far.
type decision struct {
	policy.Decision
	// preflight is whether the request passes as a CORS preflight, whatever its route.
	preflight bool
	// call is set for a request on an MCP route.
	call *mcp.Call
}

type decisionKey struct{}

func decisionOf(r *http.Request) *decision {
	d, _ := r.Context().Value(decisionKey{}).(*decision)
	return d
}

// decide returns how to treat a request to the proxy.
func (g *Gateway) decide(r *http.Request) *decision {
	return &decision{Decision: g.policy.Decide(policy.Request{Host: g.host(r), URL: r.URL, Methods: []string{r.Method}, Header: r.Header})}
}

func (d *decision) session() coatcheck.Route {
	return coatcheck.Route{Passive: d.Route.Passive, Optional: d.Public, AllowCrossOrigin: d.AllowCrossOrigin}
}

// refuseAddress answers a request that the policy lets nobody send. A check says 403 to all: nginx would make anything else a 500.
func refuseAddress(w http.ResponseWriter, r *http.Request, refusal error, isCheck bool) {
	status := http.StatusBadRequest
	m := pages.Message{Title: "Unclear address", Text: "This address could mean more than one page. Check its capitals, slashes and dots."}
	switch {
	case errors.Is(refusal, policy.ErrTooLong):
		status, m = http.StatusRequestURITooLong, pages.Message{Title: "Address too long", Text: "The path of this address is too long."}
	case errors.Is(refusal, policy.ErrMCPOnly):
		m = pages.Message{Title: "Not a page", Text: "This is an MCP server's path, and only its clients may use it."}
	}
	if isCheck {
		status = http.StatusForbidden
	}
	m.Links = []pages.Link{{Text: "Home", URL: "/"}}
	m.Refuse(w, r, status)
}

// A person is a signed-in user, as the rules and the app see them.
type person struct {
	policy.Person
	// claimed is all that their provider says, believed or not.
	claimed provider.Identity
	// session is the id of their session.
	session string
	// jwt is the token of a bearer, who has no session.
	jwt secret.String
}

func (g *Gateway) person(a login.Account, jwt secret.String) *person {
	return &person{Person: g.policy.Person(a.Provider, &a.Identity, jwt != ""), claimed: a.Identity, jwt: jwt}
}
