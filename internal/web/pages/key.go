package pages

import "net/http"

// A KeyForm asks a user to paste their key for a service. It never holds one.
type KeyForm struct {
	// Form is empty if the key is not for the browser's own user.
	Form
	Action, Return string
	Service, Label string
	Instructions   string
	Problem        string
	// HasKey is whether there is one to replace, and WasRefused whether the service has refused that.
	HasKey, WasRefused bool
	// Cancel may be "".
	Cancel string
}

// Write shows f.
func (f KeyForm) Write(w http.ResponseWriter, status int) { render(w, status, "key", f) }
