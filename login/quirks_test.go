package login_test

import (
	"encoding/base64"
	"encoding/json"
	"html"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"strings"
)

type object = map[string]any

// quirks make the test provider answer as some real one does.
type quirks struct {
	// metadata, token and userinfo edit those replies. Token gets the ID token's claims too.
	metadata, userinfo func(reply object)
	token              func(form url.Values, reply, claims object)
	// status replaces the answer at a path.
	status map[string]int
}

func (w *world) imitate(q quirks) { w.idp.Intercept(w.imitation(q)) }

func (w *world) imitation(q quirks) func(http.ResponseWriter, *http.Request, http.Handler) {
	return func(rw http.ResponseWriter, r *http.Request, next http.Handler) {
		if status := q.status[r.URL.Path]; status != 0 {
			rw.WriteHeader(status)
			return
		}
		answer := httptest.NewRecorder()
		next.ServeHTTP(answer, r)
		maps.Copy(rw.Header(), answer.Header())
		rw.WriteHeader(answer.Code)
		var reply object
		if answer.Code != http.StatusOK || json.Unmarshal(answer.Body.Bytes(), &reply) != nil {
			_, _ = answer.Body.WriteTo(rw)
			return
		}
		switch path := r.URL.Path; {
		case path == "/userinfo" && q.userinfo != nil:
			q.userinfo(reply)
		case strings.HasPrefix(path, "/.well-known/") && q.metadata != nil:
			q.metadata(reply)
		case path == "/token" && q.token != nil:
			var claims object
			payload, _ := base64.RawURLEncoding.DecodeString(strings.Split(reply["id_token"].(string), ".")[1])
			_ = json.Unmarshal(payload, &claims)
			q.token(r.PostForm, reply, claims)
			if reply["id_token"] != nil {
				reply["id_token"] = w.idp.LogoutToken("", "", func(signed object) { clear(signed); maps.Copy(signed, claims) })
			}
		}
		_ = json.NewEncoder(rw).Encode(reply)
	}
}

// follow takes b through each trip to the provider that got leads to, and
// returns the last answer, and what each trip asked the provider for.
func (r *replica) follow(b *browser, got response) (last response, asked []url.Values) {
	r.t.Helper()
	for strings.HasPrefix(got.Header().Get("Location"), r.idp.URL+"/authorize") {
		if len(asked) == 5 {
			r.t.Fatal("the sign-in loops")
		}
		asked = append(asked, must(url.Parse(got.Header().Get("Location")))(r.t).Query())
		got = r.open(b, r.approve(r.idp, got))
	}
	return got, asked
}

// link returns the address of the link on a page whose text starts so.
func (r *replica) link(page response, text string) string {
	r.t.Helper()
	found := regexp.MustCompile(`href="([^"]*)">[^<\w]*` + text).FindStringSubmatch(page.Body.String())
	if found == nil {
		r.t.Fatalf("no link %q in %s", text, page.Body)
	}
	return html.UnescapeString(found[1])
}

// submit posts a form as a browser does.
func (r *replica) submit(b *browser, target, form string) response {
	req := b.Request(r.t.Context(), http.MethodPost, target+"?"+form)
	req.Header.Set("Accept", "text/html")
	return b.Send(r, req)
}
