package privateapi

import (
	"fmt"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/provider"
)

func labelled(label string) string { return "?account=" + url.QueryEscape(label) }

func (s *site) putText(query, token string) reply {
	s.Helper()
	return s.do("PUT "+adaAcme+query, `{"access_token":"`+token+`"}`)
}

func (s *site) wantText(query, want string) {
	s.Helper()
	if got := decode[tokenReply](s.do("GET "+adaAcme+query, "").want(200)).AccessToken; got != want {
		s.Errorf("%q has the token %q, want %q", query, got, want)
	}
}

// wantLabels checks both lists of connections, when Ada is the only user.
func (s *site) wantLabels(want ...string) {
	s.Helper()
	slices.Sort(want)
	for _, path := range []string{"/v1/users/ada/tokens", "/v1/connections"} {
		var got []string
		for _, c := range decode[struct{ Connections []connectionReply }](s.do("GET "+path, "").want(200)).Connections {
			got = append(got, c.Label)
		}
		if slices.Sort(got); !slices.Equal(got, want) {
			s.Errorf("%s has the labels %q, want %q", path, got, want)
		}
	}
}

// putIssued stores for Ada the tokens of an account at the provider.
func (s *site) putIssued(query, subject string) provider.Token {
	s.Helper()
	token := s.idp.Issue(subject)
	s.keepSecret(token.Refresh.Reveal())
	s.do("PUT "+adaAcme+query, fmt.Sprintf(`{"access_token":%q,"refresh_token":%q,"expires_in":300}`, token.Access.Reveal(), token.Refresh.Reveal())).want(204)
	return token
}

func (r reply) wantTokenOf(want string) {
	r.s.Helper()
	if subject, ok := r.s.idp.Active(decode[tokenReply](r.want(200)).AccessToken); !ok || subject != want {
		r.s.Errorf("got a token of %q, active %v; want one of %q", subject, ok, want)
	}
}

func TestEachRouteReachesOnlyTheAccountThatItNames(t *testing.T) {
	onApp(t, func(a app) {
		work := labelled("work")
		a.putText("", "usual").want(204)
		a.do("GET "+adaAcme+work, "").wantProblem(404, "not_connected", "")
		a.do("PATCH "+adaAcme+work, `{"access_token":"a"}`).wantProblem(404, "not_connected", "")

		first := a.putIssued(work, "at-work")
		a.do("PATCH "+adaAcme+work, `{"username":"lovelace"}`).want(204)
		r := a.do("POST "+adaAcme+"/refresh"+work, `{"rejected":"`+first.Access.Reveal()+`"}`)
		if r.wantTokenOf("at-work"); decode[tokenReply](r).Username != "lovelace" || a.idp.Refreshes() != 1 {
			t.Errorf("got %+v, after %d refreshes", decode[tokenReply](r).account, a.idp.Refreshes())
		}
		time.Sleep(2 * time.Hour)
		a.do("GET "+adaAcme+work, "").wantTokenOf("at-work")
		a.wantLabels("", "work")
		a.do("GET /v1/users/bob/tokens/acme"+work, "").wantProblem(404, "not_connected", "")
		a.do("GET /v1/users/ada/tokens/plain"+work, "").wantProblem(404, "not_connected", "")
		a.doAs("Bearer "+acmeToken, "GET /v1/users/ada/tokens/plain"+work, "").wantProblem(403, "forbidden", "")

		s := a.save(appSession{}, `"user": "ada", "grant": {"provider": "acme", "access_token": "the session's own"}`)
		visit := fmt.Sprintf(`{"visit": {"tokens": [%q]}, "provider": "acme"}`, s.Token)
		a.do("POST /v1/session/token"+work, visit).wantTokenOf("at-work")
		a.do("DELETE "+adaAcme+work, "").want(204)
		a.do("POST /v1/session/token"+work, visit).wantProblem(404, "not_connected", "")
		a.wantLabels("")
		a.wantText("", "usual")
	})
}

func TestSpellingsOfOneLabel(t *testing.T) {
	onApp(t, func(a app) {
		s := a.create("", `{"user": "ada"}`)
		var labels []string
		for label, other := range map[string]string{
			"Work": " wORK ", "my other": "MY OTHER", "Büro": "BÜRO", "Café": "cafe\u0301", "οδός": "ΟΔΌΣ", "仕事 🙂": "\u3000仕事 🙂",
			"a/b:c&d=%2F+#": "A/B:C&D=%2f+#", "<b>": "<B>", "..": " ..", strings.Repeat("é", 64): strings.Repeat("É", 64),
			// Turkish has four letters here, and only I and i are a pair in every language.
			"i": "I", "İ": "İ", "ı": "ı",
		} {
			labels = append(labels, label)
			a.putText(labelled(" "+label+" "), url.QueryEscape(label)).want(204)
			a.wantText(labelled(other), url.QueryEscape(label))
			a.makePass(s, fmt.Sprintf(`{"routes": ["/api/"], "accounts": {"acme": "%s"}}`, other))
		}
		a.wantLabels(labels...)
		a.do("GET "+adaAcme, "").wantProblem(404, "not_connected", "")
	})
}

func TestABadLabelNeverReachesTheUsualAccount(t *testing.T) {
	onApp(t, func(a app) {
		a.putText("", "usual").want(204)
		s := a.create("", `{"user": "ada"}`)
		for query, field := range map[string]string{
			"?account": "account", labelled(""): "account", labelled("  "): "account", labelled(strings.Repeat("é", 65)): "account",
			labelled("a\nb"): "account", labelled("a\x00"): "account", labelled("a\u202eb"): "account", labelled("\u200b"): "account", labelled("\xff"): "account",
			"?acount=hunter2": "query", "?Account=work": "query", "?label=work": "query", "?work": "query",
			"?account=a&account=b": "query", "?account=a&x=1": "query", "?account=%zz": "query", "?account=a;b": "query",
		} {
			for request, body := range map[string]string{
				"GET " + adaAcme:               "",
				"PUT " + adaAcme:               `{"access_token":"a"}`,
				"PATCH " + adaAcme:             `{"access_token":"a"}`,
				"DELETE " + adaAcme:            "",
				"POST " + adaAcme + "/refresh": `{"rejected":"usual"}`,
				"POST /v1/connect":             `{"provider":"acme"}`,
				"POST /v1/session/token":       fmt.Sprintf(`{"visit": {"tokens": [%q]}, "provider": "acme"}`, s.Token),
			} {
				a.do(request+query, body).wantProblem(400, "invalid_request", field)
			}
		}
		a.do("PUT "+adaAcme, `{"access_token":"a","account":"work"}`).wantProblem(400, "invalid_request", "account")
		a.do("POST /v1/connect", `{"provider":"acme","account":"work"}`).wantProblem(400, "invalid_request", "account")

		code := a.consent(`{"provider":"acme"}`)
		a.do("POST /v1/connect/confirm?account=work", `{"code":"`+code+`","user":"ada"}`).wantProblem(400, "invalid_request", "query")
		a.wantLabels("")
		a.wantText("", "usual")
	})
}

// consentFor follows a new link for a label, and returns the one-time code.
func (s *site) consentFor(label string) string {
	s.Helper()
	link := decode[struct{ URL string }](s.do("POST /v1/connect"+labelled(label), `{"provider":"acme","user":"ada"}`).want(200)).URL
	_, page := s.open(link)
	return oneTimeCode.FindString(page)
}

func TestALinkStoresUnderItsLabel(t *testing.T) {
	onSite(t, func(s *site) {
		type confirmed struct {
			Account  string
			Replaced *account
		}
		s.do("PUT "+adaAcme, `{"access_token":"usual","account_id":"home"}`).want(204)
		if got := decode[confirmed](s.confirmAs(s.consentFor("My Büro"), "ada").want(200)); got.Account != "My Büro" || got.Replaced != nil {
			t.Errorf("got %+v", got)
		}
		s.do("GET "+adaAcme+labelled("my büro"), "").wantTokenOf("alice")

		s.do("PUT "+adaAcme+labelled("old"), `{"access_token":"a","account_id":"former"}`).want(204)
		if got := decode[confirmed](s.confirmAs(s.consentFor("old"), "ada").want(200)); got.Replaced == nil || got.Replaced.AccountID != "former" {
			t.Errorf("got %+v", got)
		}
		s.wantLabels("", "My Büro", "old")
		s.wantText("", "usual")
	})
}

func TestAUserHasTwentyLabelsAtOneProvider(t *testing.T) {
	onSite(t, func(s *site) {
		for i := range 20 {
			s.putText(labelled(fmt.Sprint("n", i)), "a").want(204)
		}
		s.putText(labelled("more"), "a").wantProblem(400, "too_many", "account")
		code := s.consentFor("more")
		s.confirmAs(code, "ada").wantProblem(400, "too_many", "account")

		for _, path := range []string{adaAcme, adaAcme + labelled("N0"), "/v1/users/ada/tokens/plain?account=more", "/v1/users/bob/tokens/acme?account=more"} {
			s.do("PUT "+path, `{"access_token":"b"}`).want(204)
		}
		s.do("DELETE "+adaAcme+labelled("n1"), "").want(204)
		s.confirmAs(code, "ada").want(200)
	})
}

func TestEachAccountIsOnOnePageOfConnections(t *testing.T) {
	onSite(t, func(s *site) {
		want := []string{"a", "b", "c"}
		for _, label := range want {
			s.putText(labelled(label), "a").want(204)
		}
		var got []string
		for after := ""; len(got) <= len(want); {
			page := decode[struct {
				Connections []connectionReply
				Next        string
			}](s.doAs("Bearer "+acmeToken, "GET /v1/connections?provider=acme&limit=1"+after, "").want(200))
			got = append(got, page.Connections[0].Label)
			if page.Next == "" {
				break
			}
			after = "&after=" + url.QueryEscape(page.Next)
		}
		if slices.Sort(got); !slices.Equal(got, want) {
			t.Errorf("got %q", got)
		}
	})
}

func TestErasureRemovesEveryAccountAndPass(t *testing.T) {
	onApp(t, func(a app) {
		issued := []provider.Token{a.putIssued("", "usual"), a.putIssued(labelled("work"), "at-work"), a.putIssued(labelled("home"), "at-home")}
		a.do("PUT /v1/users/ada/tokens/plain?account=work", `{"access_token":"a"}`).want(204)
		s := a.create("", `{"user": "ada"}`)
		made := a.makePass(s, `{"routes": ["/api/"], "accounts": {"acme": "work"}}`)

		if got := decode[map[string]int](a.do("DELETE /v1/users/ada", "").want(200)); got["connections"] != 4 || got["sessions"] != 1 {
			t.Errorf("got %v", got)
		}
		a.wantLabels()
		a.wantOutOfReach(s, made.ID)
		for i, token := range issued {
			if _, err := a.Vault.Provider("acme").Refresh(a.Context(), token.Refresh); err == nil {
				t.Errorf("account %d was not revoked at the provider", i)
			}
		}
	})
}
