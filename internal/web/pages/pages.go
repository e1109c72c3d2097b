// Package pages has every page that a user sees. They use no outside asset and
// one small script, and a strict content security policy holds them to that.
package pages

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"encoding/json"
	"html/template"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/internal/web/cookies"
)

// Style is the style sheet, which the demo shares.
//
//go:embed style.css
var Style string

//go:embed page.js
var script string

//go:embed pages.html
var source string

var templates = template.Must(template.New("").Funcs(template.FuncMap{
	"style":  func() template.CSS { return template.CSS(Style) }, //nolint:gosec // our own file
	"script": func() template.JS { return template.JS(script) },  //nolint:gosec // our own file
	"join":   func(list []string) string { return strings.Join(list, ", ") },
	"add":    func(a, b int) int { return a + b },
	"ago":    func(t time.Time) string { return ago(time.Since(t)) },
}).Parse(source))

// policy has no form-action. Browsers apply that to every redirect after a form,
// and those lead to providers and to wherever the app sends its users.
var policy = "default-src 'none'; style-src " + hashSource(Style) + "; script-src " + hashSource(script) +
	"; img-src data:; base-uri 'none'; frame-ancestors 'none'"

func hashSource(text string) string {
	hash := sha256.Sum256([]byte(text))
	return "'sha256-" + base64.StdEncoding.EncodeToString(hash[:]) + "'"
}

// A Link is a button that leads somewhere. With no URL it tries the request again.
type Link struct {
	Text, URL string
	// Post, if not nil, makes it a form with these fields.
	Post map[string]string
	// Choices are more fields of that form, for the user to set.
	Choices []Choice
}

// A Choice is a field of a form, with the values that it can have.
type Choice struct {
	Field, Title, Chosen string
	Options              []Option
}

// An Option is one of those values.
type Option struct{ Value, Text string }

// AnotherAccount returns the button that starts the sign-in at loginURL with a choice of account.
func AnotherAccount(loginURL string) Link {
	return Link{Text: "Sign in again with another account", URL: WithQuery(loginURL, "prompt=select_account")}
}

// WithQuery adds encoded parameters to the end of an address that has no fragment.
func WithQuery(address, param string) string {
	if strings.Contains(address, "?") {
		return address + "&" + param
	}
	return address + "?" + param
}

// A Message is a page with one thing to say.
type Message struct {
	Title, Text string
	// Code is something for the user to copy.
	Code  string
	Links []Link
	// Next is where the browser goes at once. WithFragment adds the #fragment of the page's own address to its end.
	Next         string
	WithFragment bool
}

// Write shows m.
func (m Message) Write(w http.ResponseWriter, status int) { render(w, status, "message", m) }

// Refuse shows m to a browser, and gives a program its text as JSON.
func (m Message) Refuse(w http.ResponseWriter, r *http.Request, status int) {
	if IsPageLoad(r) {
		m.Links = retryFromForm(m.Links, r)
		m.Write(w, status)
		return
	}
	if strings.HasPrefix(r.UserAgent(), "git/") { // which shows its user only plain text
		w.Header().Set("Cache-Control", "no-store")
		http.Error(w, m.Text, status)
		return
	}
	JSON(w, status, struct {
		Error   string `json:"error"`
		Message string `json:"message"`
	}{strings.ReplaceAll(strings.ToLower(http.StatusText(status)), " ", "_"), m.Text})
}

// retryFromForm points "try again" at the page that a form was on. A link
// cannot repeat a POST, and the form's own address may have no page.
func retryFromForm(links []Link, r *http.Request) []Link {
	if r.Method == http.MethodGet || r.Method == http.MethodHead {
		return links
	}
	links = slices.Clone(links)
	for i := range links {
		links[i].URL = cmp.Or(links[i].URL, FormPage(r), "/")
	}
	return links
}

// FormPage returns the path and query of the page of ours that has sent r, or "".
func FormPage(r *http.Request) string {
	from, err := url.Parse(r.Referer())
	if err != nil || r.Header.Get("Sec-Fetch-Site") == "cross-site" || !strings.HasPrefix(from.Path, "/") || strings.HasPrefix(from.Path, "//") {
		return ""
	}
	return from.RequestURI()
}

// A Consent asks whether an MCP client may act as the user.
type Consent struct {
	Action, ID string
	// Request is the client's query, from which a late answer can start again. Notice says why one did.
	Request, Notice string
	// User is who is signed in, if that is known.
	User string
	// Client is the client's own word. Publisher is the host that vouches for it, if any.
	Client, Publisher string
	// Destination is where the browser takes the answer. OnThisDevice is whether that is a local program.
	Destination  string
	OnThisDevice bool
	Server       string
	Services     []Service
}

// A Service is a third party whose token an MCP server gets.
type Service struct {
	Title string
	// Scopes are all that the token may have. With none, the page says that it may do anything.
	Scopes []string
	// Accounts has no options unless the user is known to have connected one.
	Accounts Choice
}

// Write shows c.
func (c Consent) Write(w http.ResponseWriter) {
	w.Header().Set("X-Frame-Options", "DENY")
	render(w, http.StatusOK, "consent", c)
}

func render[T Message | Logout | Account | Consent | Approval | Handoff | KeyForm | PassForm](w http.ResponseWriter, status int, name string, data T) {
	var page bytes.Buffer
	err := templates.ExecuteTemplate(&page, name, data)
	if err == nil {
		frame := struct{ Site, WithFragment string }{Site: siteOf(w)}
		if m, ok := any(data).(Message); ok && m.WithFragment {
			frame.WithFragment = m.Next
		}
		err = templates.ExecuteTemplate(&page, "foot", frame)
	}
	if err != nil {
		http.Error(w, http.StatusText(http.StatusInternalServerError), http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Security-Policy", policy)
	w.Header().Set("Referrer-Policy", "same-origin")
	writeHeader(w, status, "text/html; charset=utf-8")
	_, _ = page.WriteTo(w)
}

// JSON writes body as a response that nobody caches.
func JSON[T any](w http.ResponseWriter, status int, body T) {
	writeHeader(w, status, "application/json")
	_ = json.NewEncoder(w).Encode(body) // only a client that has left fails
}

func writeHeader(w http.ResponseWriter, status int, contentType string) {
	w.Header().Set("Content-Type", contentType)
	w.Header().Set("X-Content-Type-Options", "nosniff")
	cookies.NoStore(w.Header())
	w.WriteHeader(status)
}

// Redirect sends the browser to location, exactly as it is written.
func Redirect(w http.ResponseWriter, status int, location string) {
	w.Header().Set("Location", location)
	cookies.NoStore(w.Header())
	w.WriteHeader(status)
}

// IsPageLoad reports whether a person will see the answer to r, not a script.
func IsPageLoad(r *http.Request) bool {
	switch r.Header.Get("Sec-Fetch-Dest") {
	case "", "document", "iframe", "frame":
		return strings.Contains(strings.ToLower(r.Header.Get("Accept")), "text/html")
	default:
		return false
	}
}

// Status returns the message for a failure that needs no more words.
func Status(status int) Message {
	again, home := []Link{{Text: "Try again"}}, []Link{{Text: "Home", URL: "/"}}
	switch status {
	case http.StatusServiceUnavailable:
		return Message{Title: "Back in a moment", Text: "A service that we depend on is not answering. Try again shortly.", Links: again}
	case http.StatusTooManyRequests:
		return Message{Title: "Too many attempts", Text: "Too many invalid cookies came from your network. Clear this site's cookies, or try again later.", Links: again}
	case http.StatusForbidden:
		return Message{Title: "Request refused", Text: "This request came from another site, so it was not carried out.", Links: home}
	case http.StatusUnauthorized:
		return Message{Title: "Not signed in", Text: "Sign in, and try again."}
	case http.StatusBadGateway:
		return Message{Title: "The app is not answering", Text: "The app behind this address could not be reached. Try again shortly.", Links: again}
	case http.StatusNotFound:
		return Message{Title: "Not found", Text: "There is nothing at this address.", Links: home}
	default:
		return Message{Title: http.StatusText(status), Text: "The request could not be carried out.", Links: home}
	}
}
