package e2e

import (
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// dump returns all that a thief would get, taken without the help of our code.
func (d *deployment) dump(storeURL string) string {
	u, err := url.Parse(storeURL)
	must(d, err)
	switch u.Scheme {
	case "redis":
		client := testserver.RedisClient(d, u.Host)
		must(d, client.Save(d.Context()).Err())
		return d.readFiles(filepath.Join(client.ConfigGet(d.Context(), "dir").Val()["dir"], "dump.rdb"))
	case "postgres":
		conn, err := pgx.Connect(d.Context(), storeURL)
		must(d, err)
		defer conn.Close(d.Context())
		var rows strings.Builder
		_, err = conn.PgConn().CopyTo(d.Context(), &rows, "COPY coatcheck_records TO STDOUT")
		must(d, err)
		return rows.String()
	case "dynamodb":
		return d.guest.Do(http.MethodPost, u.Query().Get("endpoint"), `{"TableName":"coatcheck"}`,
			"Content-Type: application/x-amz-json-1.0", "X-Amz-Target: DynamoDB_20120810.Scan", "X-Amz-Date: 20260101T000000Z",
			"Authorization: AWS4-HMAC-SHA256 Credential=test, SignedHeaders=host, Signature=test").Want(http.StatusOK).Body
	default:
		return d.readFiles(u.Path + "*")
	}
}

func (d *deployment) readFiles(pattern string) (all string) {
	paths, err := filepath.Glob(pattern)
	must(d, err)
	for _, path := range paths {
		data, err := os.ReadFile(path)
		must(d, err)
		all += string(data)
	}
	return all
}

// holds reports whether dump has text: as it is, in hex, or in base64 at any offset.
func holds(dump, text string) bool {
	found := strings.Contains(dump, text) || strings.Contains(dump, hex.EncodeToString([]byte(text)))
	for skip := range 3 {
		whole := []byte(text[skip:][:(len(text)-skip)/3*3])
		found = found || strings.Contains(dump, base64.StdEncoding.EncodeToString(whole)) || strings.Contains(dump, base64.URLEncoding.EncodeToString(whole))
	}
	return found
}

func TestCopyOfTheStoreSignsNobodyIn(t *testing.T) {
	t.Parallel()
	const subject, browser, value = "ada-lovelace-1815", "AnalyticalEngine/1.0", "a value in the session"
	for name, start := range stores {
		t.Run(name, func(t *testing.T) {
			d := newDeployment(t, time.Hour)
			storeURL := start(d)
			d.useStore(storeURL)
			d.set("ROLLING_INTERVAL", "0s")
			r := d.start(1)
			cookie := d.signIn(subject)
			testserver.Await(t, "the browser to be noted", func() bool {
				d.guest.Get(d.URL, cookie, "User-Agent: "+browser).Want(http.StatusOK)
				return strings.Contains(d.command("sessions", "list", "oidc:"+subject), browser)
			})
			d.guest.Do(http.MethodPut, r.tokenURL(subject), d.idp.grant(subject, time.Now()).String(), asAdmin).Want(http.StatusNoContent)
			d.guest.Get(r.tokenURL(subject), asAdmin).Want(http.StatusOK)
			shop := newShop(t, storeURL)
			shopCookie := shop.signIn(subject)
			shop.guest.Post(shop.URL+"/add", "item="+value, shopCookie).Want(http.StatusOK)

			dump := d.dump(storeURL)
			secrets := append(d.idp.issued(), subject, browser, value)
			for _, line := range []string{cookie, shopCookie} {
				for pair := range strings.SplitSeq(line, "; ") {
					fields := strings.Split(pair, ".")
					if len(fields) != 6 {
						continue // a backup
					}
					if id := fields[3]; !holds(dump, id) {
						t.Fatalf("the dump lacks the session %s, so it is not whole", id)
					}
					for _, field := range fields[4:] { // the cookie's secret and its signature
						raw, err := base64.RawURLEncoding.DecodeString(field)
						must(t, err)
						secrets = append(secrets, field, string(raw))
					}
				}
			}
			if len(secrets) != len(d.idp.issued())+3+8 {
				t.Fatal("the cookies are not laid out as this test expects")
			}
			for _, secret := range secrets {
				if holds(dump, secret) {
					t.Errorf("the dump holds %q", secret)
				}
			}
		})
	}
}

// Each way to fail is given a token to quote.
func TestNoTokenInLogsErrorsMetricsOrPages(t *testing.T) {
	t.Parallel()
	d := newDeployment(t, time.Hour)
	d.idp.firstTokenLifetime.Store(1)
	redis := testserver.Redis(t)
	d.useStore(redis.URL)
	d.set("LOG_LEVEL", "debug")
	d.configure("routes: [{path: /api/, upstream: '${APP}', token: oidc}]")
	r := d.start(1)

	failures := []struct {
		status            int
		contentType, body string
	}{
		{http.StatusBadRequest, "application/json", `{"error":"invalid_grant","error_description":"%s is spent"}`},
		{http.StatusBadRequest, "application/json", `{"error":"%s"}`},
		{http.StatusUnauthorized, "application/x-www-form-urlencoded", "error=invalid_client&error_description=%s"},
		{http.StatusInternalServerError, "text/html", "<p>failed on %s"},
		{http.StatusOK, "application/json", `{"access_token":"%s","expires_in":`},
		{http.StatusOK, "application/json", `{"access_token":["%s"]}`},
		{http.StatusOK, "application/json", `{"access_token":"%s","token_type":"%[1]s"}`},
		{http.StatusOK, "application/json", `{"access_token":"%s","expires_in":"%[1]s","id_token":"%[1]s"}`},
	}
	var cookies []string
	for i := range failures {
		cookies = append(cookies, d.signIn(fmt.Sprint(i)))
	}
	time.Sleep(time.Second) // their tokens' life

	search := func(reply testserver.Reply) {
		t.Helper()
		if reply.Status == noAnswer {
			t.Fatal(reply.Body)
		}
		d.idp.wantNoTokenIn(t, reply.URL, fmt.Sprintln(reply.Header)+reply.Body)
	}
	browse := func(cookie string) {
		for _, path := range []string{"/", "/api/x", "/auth/user", "/auth/check", "/auth/account", "/auth/logout"} {
			search(d.guest.Get(d.URL+path, cookie))
			search(d.guest.Get(d.URL+path, cookie, testserver.PageLoad))
		}
	}
	token := d.idp.issued()[1]
	for i, f := range failures {
		d.idp.tokenEndpoint.Store(new(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			quoted := r.PostFormValue("refresh_token")
			if quoted == "" {
				quoted = token
			}
			w.Header().Set("Content-Type", f.contentType)
			w.WriteHeader(f.status)
			fmt.Fprintf(w, f.body, quoted)
		})))
		user := fmt.Sprint("oidc:", i)
		d.guest.Do(http.MethodPut, r.tokenURL(user), d.idp.grant(user, time.Now()).String(), asAdmin).Want(http.StatusNoContent)
		if reply := d.guest.Get(r.tokenURL(user), asAdmin); reply.Status != http.StatusOK {
			search(reply)
		}
		search(d.guest.Get(r.adminURL+"/v1/users/"+user+"/tokens", asAdmin).Want(http.StatusOK))
		browse(cookies[i])
		_, callback := d.trySignIn(d.URL, "late")
		search(callback)
	}
	d.idp.tokenEndpoint.Store(nil)

	for _, body := range []string{`{"access_token":"%s`, `{"expires_at":"%s"}`, `{"access_token":"%s\n"}`, `{"token_type":"%s"}`, `%s`} {
		search(d.guest.Do(http.MethodPut, r.tokenURL("ada"), fmt.Sprintf(body, token), asAdmin).Want(http.StatusBadRequest))
	}
	search(d.guest.Get(r.tokenURL("ada"), "Authorization: Bearer "+token).Want(http.StatusUnauthorized))
	search(d.guest.Post(d.URL+"/auth/backchannel-logout", "logout_token="+d.idp.issued()[2]).Want(http.StatusBadRequest))
	browse("Cookie: session=" + token)

	cookie := d.signIn("ada")
	d.app.Close()
	browse(cookie)
	d.idp.wantNoTokenIn(t, "a command's output", d.command("sessions", "list", "oidc:ada")+d.command("keys", "status"))
	redis.Kill()
	search(d.guest.Get(d.URL, cookie, testserver.PageLoad).Want(http.StatusServiceUnavailable))
	search(d.guest.Do(http.MethodPut, r.tokenURL("ada"), d.idp.grant("ada", time.Now()).String(), asAdmin).Want(http.StatusServiceUnavailable))

	metrics := d.guest.Get(r.adminURL + "/metrics").Want(http.StatusOK)
	search(metrics)
	if !strings.Contains(metrics.Body, `reason="invalid_grant"`) || !strings.Contains(r.Output(), "invalid_grant") {
		t.Error("the failures were not counted and logged, so the search proves nothing")
	}
}
