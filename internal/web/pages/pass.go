package pages

import (
	"net/http"
	"time"
)

// A Pass is one of the user's, on their account page.
type Pass struct {
	// ID is what the form that revokes it sends.
	ID, Name string
	// Maker is the app that made it, or "" if the user did.
	Maker                  string
	Routes, Methods, Tools []string
	// Accounts name those that it uses at services.
	Accounts                   []string
	Created, Expires, LastUsed time.Time
}

// A PassForm asks what a new pass is to be good for. Its fields are as they were last sent.
type PassForm struct {
	Form
	Action, Back, Problem string
	Name, Tools           string
	Routes                []RouteOption
	// OffersTools is whether some route is an MCP server's.
	OffersTools, ReadOnly bool
	Lives                 Choice
	Accounts              []Choice
	// Missing lead to connect the services at which the user has no account.
	Missing []Link
}

// A RouteOption is a route that a pass could be for.
type RouteOption struct {
	Name, About string
	IsChosen    bool
}

// Write shows f.
func (f PassForm) Write(w http.ResponseWriter, status int) { render(w, status, "pass", f) }
