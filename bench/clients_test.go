package bench

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// sharedServer starts coatcheck on Redis. It returns the private API's URL, and the variables that an app needs.
func sharedServer(b *testing.B, redis string) (url string, env []string) {
	api := testserver.FreeAddr(b)
	env = []string{"COATCHECK_KEYS=" + rootKey, "COATCHECK_ADMIN_TOKEN=" + rand.Text() + rand.Text()}
	testserver.Run(b, api, env, buildGateway(b, ".."),
		"serve", "--listen", testserver.FreeAddr(b), "--admin-listen", api, "--store", redis, "--data-dir", b.TempDir())
	testserver.Await(b, "coatcheck to be ready", func() bool {
		return testserver.NewClient(b).Get("http://"+api+"/readyz").Status == http.StatusOK
	})
	return "http://" + api, env
}

func BenchmarkExpress(b *testing.B) {
	redis := testserver.Redis(b).URL
	api, env := sharedServer(b, redis)
	env = append(env, "NODE_ENV=production", "NODE_PATH="+filepath.Join(testserver.NodeDir(b), "node_modules"))
	with := func(library, url string) contender {
		addr := testserver.FreeAddr(b)
		_, port, _ := net.SplitHostPort(addr)
		testserver.Run(b, addr, env, "node", must(filepath.Abs("express-app.cjs")), port, library, url)
		return appReads(b, "http://"+addr)
	}
	compare(row{work: "over HTTP: Express, rolling expiry, Redis", peer: "express-session, connect-redis", charted: true},
		with("coatcheck", api), with("express-session", redis))
}

func BenchmarkFlask(b *testing.B) {
	python := testserver.Require(b, "python3")
	testserver.RequirePythonModules(b, python, "flask_session", "redis", "gunicorn")
	redis := testserver.Redis(b).URL
	api, env := sharedServer(b, redis)
	env = append(env, "PYTHONDONTWRITEBYTECODE=1", "PYTHONPATH="+must(filepath.Abs("../clients/python/src"))+":"+must(filepath.Abs(".")))
	with := func(library, url string) contender {
		addr := testserver.FreeAddr(b)
		testserver.Run(b, addr, slices.Concat(env, []string{"LIBRARY=" + library, "URL=" + url}),
			python, "-m", "gunicorn", "--bind", addr, "--threads", "8", "--worker-tmp-dir", b.TempDir(), "--no-control-socket", "flask_app:app")
		return appReads(b, "http://"+addr)
	}
	compare(row{work: "over HTTP: Flask, rolling expiry, Redis", peer: "Flask-Session", charted: true}, with("coatcheck", api), with("flask-session", redis))
}

// appReads signs users in to one of the apps in this folder, and has them read their sessions.
func appReads(b *testing.B, app string) contender {
	var visitors []visitor
	for i := range users {
		user, browser := fmt.Sprintf("user-%07d", i), testserver.NewClient(b)
		browser.Do(http.MethodPost, app+"/login?user="+user, string(must(json.Marshal(sample))), "Content-Type: application/json").Want(http.StatusOK)
		if got := browser.Get(app + "/me").Body; got != user+" "+sample.Name {
			b.Fatalf("%s answered %q to %s", app, got, user)
		}
		visitors = append(visitors, visitor{user, strings.TrimPrefix(browser.Cookies(app), "Cookie: ")})
	}
	return overHTTP(b, app+"/me", visitors)
}
