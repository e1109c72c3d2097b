package pages

import (
	"cmp"
	"net/http"
	"time"
)

// A Form is what each form that acts for a user carries, besides its own fields.
type Form struct {
	// User is the fingerprint of whom the page was shown to. It acts for nobody else.
	User string
	// Owner is that user's id, sealed, for when their session has ended since.
	Owner string
}

// A Logout asks before signing out.
type Logout struct {
	Form
	Name, Action, Return string
	// Back is the way to the app.
	Back string
}

// Write shows l.
func (l Logout) Write(w http.ResponseWriter) { render(w, http.StatusOK, "logout", l) }

// An Account lists a user's devices, connections and passes.
type Account struct {
	Form
	Name, Email, Prefix string
	// Notice says what the last form did.
	Notice      string
	Waiting     []WaitingCall
	Devices     []Device
	Connections []Connection
	Passes      []Pass
	// MakesPasses is whether the user may make a pass here.
	MakesPasses bool
	// Page counts from one to Pages.
	Page, Pages int
	// Back is the way to the app, and Here the way back to this very page, unless its bare address is that.
	Back, Here string
}

// Write shows a.
func (a Account) Write(w http.ResponseWriter) { render(w, http.StatusOK, "account", a) }

// A Device is one of the user's sessions.
type Device struct {
	ID, UserAgent, Address string
	Created, LastSeen      time.Time
	Current                bool
	// Client is the name of the MCP client that holds it, if one does.
	Client string
	Access
}

// Name is what the user knows the device by.
func (d Device) Name() string { return cmp.Or(d.Client, Browser(d.UserAgent)) }

// Access is what an MCP client was allowed.
type Access struct {
	Server string
	// Services are the titles of those whose tokens the server gets.
	Services []string
	// Publisher is the host that vouches for the client's name, if any.
	Publisher string
	// IsPass is whether it is no client, but an agent with a pass.
	IsPass  bool
	Waiting []WaitingCall
}

// A Connection is a provider that the user has connected, or could.
type Connection struct {
	Provider, Title, Account string
	// Label is "" for the usual account at the provider.
	Label string
	// ConnectURL makes the connection, or makes it anew. IsKey is whether that takes a pasted key.
	ConnectURL string
	IsKey      bool
	// OffersAnother is set on a provider's last row, if the user could add an account there.
	OffersAnother bool
	// Shown is the fingerprint of that account. The form disconnects no other.
	Shown                          string
	Connected, IsBroken, IsFailing bool
	// Clients are the names of those that end without it.
	Clients []string
}
