// Package frameworks tests the middleware inside other people's routers and middleware.
package frameworks

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"

	"github.com/gin-gonic/gin"
	"github.com/go-chi/chi/v5"
	"github.com/labstack/echo/v4"
	"go.opentelemetry.io/contrib/instrumentation/net/http/otelhttp"
	"go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/login"
	"github.com/coatcheck/coatcheck/provider"
	"github.com/coatcheck/coatcheck/store/memstore"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func newSessions() *coatcheck.Sessions[int] {
	return must(coatcheck.New[int](coatcheck.Config{Store: memstore.New(), Keys: must(keyring.Parse(keyring.Generate().Reveal()))}))
}

// An action answers POST /{name}. It sends its body with the framework's own means.
type action func(ctx context.Context, name string, send func(string))

// Each framework is set up as docs/guides/go-sessions.md says.
var frameworks = map[string]func(*coatcheck.Sessions[int], action) http.Handler{
	"gin": func(sessions *coatcheck.Sessions[int], do action) http.Handler {
		gin.SetMode(gin.TestMode)
		router := gin.New()
		router.Use(func(c *gin.Context) {
			admitted := false
			sessions.Handler(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
				admitted, c.Request = true, r
				c.Next()
			})).ServeHTTP(c.Writer, c.Request)
			if !admitted {
				c.Abort() // the middleware has answered
			}
		})
		router.POST("/:name", func(c *gin.Context) {
			do(c.Request.Context(), c.Param("name"), func(body string) { c.String(http.StatusOK, "%s", body) })
		})
		return router
	},
	"echo": func(sessions *coatcheck.Sessions[int], do action) http.Handler {
		e := echo.New()
		e.Use(echo.WrapMiddleware(sessions.Handler))
		e.POST("/:name", func(c echo.Context) (err error) {
			do(c.Request().Context(), c.Param("name"), func(body string) { err = c.String(http.StatusOK, body) })
			return err
		})
		return e
	},
	"chi": func(sessions *coatcheck.Sessions[int], do action) http.Handler {
		router := chi.NewRouter()
		router.Use(sessions.Handler)
		router.Post("/{name}", func(w http.ResponseWriter, r *http.Request) {
			do(r.Context(), chi.URLParam(r, "name"), func(body string) { _, _ = io.WriteString(w, body) })
		})
		return router
	},
}

func shop(t *testing.T, sessions *coatcheck.Sessions[int]) action {
	t.Helper()
	return func(ctx context.Context, name string, send func(string)) {
		var err error
		switch name {
		case "add":
			err = sessions.Update(ctx, func(n *int) error { *n++; return nil })
		case "in", "in-silently":
			err = sessions.SignIn(ctx, "ann")
		case "out":
			err = sessions.SignOut(ctx)
		case "late":
			send("sent")
			if err := sessions.SignIn(ctx, "bob"); !errors.Is(err, coatcheck.ErrHeadersSent) {
				t.Errorf("a sign-in after the response began: got %v", err)
			}
			return
		}
		if err != nil {
			t.Errorf("%s: %v", name, err)
		}
		if name != "in-silently" {
			send(sessions.User(ctx) + ":" + strconv.Itoa(must(sessions.Get(ctx))))
		}
	}
}

func TestRouters(t *testing.T) {
	for name, build := range frameworks {
		t.Run(name, func(t *testing.T) {
			sessions := newSessions()
			server := httptest.NewTLSServer(build(sessions, shop(t, sessions)))
			defer server.Close()
			browser := server.Client()
			browser.Jar = must(cookiejar.New(nil))

			for _, step := range []struct{ path, site, want string }{
				{"/add", "same-origin", "200 :1"},
				{"/in", "same-origin", "200 ann:1"},
				{"/add", "cross-site", "403"},
				{"/add", "same-origin", "200 ann:2"},
				{"/out", "same-origin", "200 :0"},
				{"/late", "same-origin", "200 sent"},
				{"/who", "same-origin", "200 :0"},
				{"/in-silently", "same-origin", "200"},
				{"/who", "same-origin", "200 ann:0"},
			} {
				r := must(http.NewRequestWithContext(t.Context(), http.MethodPost, server.URL+step.path, nil))
				r.Header.Set("Sec-Fetch-Site", step.site)
				res, err := browser.Do(r)
				if err != nil {
					t.Fatal(err)
				}
				got := strconv.Itoa(res.StatusCode) + " " + string(must(io.ReadAll(res.Body)))
				if err := res.Body.Close(); err != nil || !strings.HasPrefix(got, step.want) || len(res.Cookies()) > 1 {
					t.Errorf("%s: got %q and %d cookies, want %q: %v", step.path, got, len(res.Cookies()), step.want, err)
				}
			}
		})
	}
}

func TestSpansKeepTheirRoute(t *testing.T) {
	sessions := newSessions()
	work := must(provider.New(provider.Config{Name: "work", Issuer: "http://127.0.0.1:1", ClientID: "app"}))
	flows := must(login.New(login.Config{
		Sessions: sessions.Manager, PublicURL: "https://app.example.com", Providers: []*provider.Provider{work},
		Allow: login.Everyone,
	}))
	mux := http.NewServeMux()
	mux.HandleFunc("GET /items/{id}", func(http.ResponseWriter, *http.Request) {})

	for name, app := range map[string]http.Handler{"sessions": sessions.Handler(mux), "login": flows.Handler(mux)} {
		spans := tracetest.NewSpanRecorder()
		traced := otelhttp.NewHandler(app, "", otelhttp.WithTracerProvider(trace.NewTracerProvider(trace.WithSpanProcessor(spans))))
		traced.ServeHTTP(httptest.NewRecorder(), httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/items/7", nil))
		if got := spans.Ended()[0].Name(); got != "GET /items/{id}" {
			t.Errorf("%s: the span is called %q", name, got)
		}
	}
}
