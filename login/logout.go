package login

import (
	"cmp"
	"net/http"
	"strings"

	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/pages"
)

// maxFormSize is far above what our forms and a logout token need.
const maxFormSize = 64 << 10

// parseForm reads a POST's form, or answers the request.
func parseForm(w http.ResponseWriter, r *http.Request) bool {
	r.Body = http.MaxBytesReader(w, r.Body, maxFormSize)
	err := r.ParseForm()
	if err == nil && strings.HasPrefix(r.Header.Get("Content-Type"), "multipart/") {
		err = r.ParseMultipartForm(maxFormSize) //nolint:gosec // the body is bounded above
	}
	if err != nil {
		pages.Message{Title: "Bad request", Text: "The form is malformed, or over 64 KiB."}.Refuse(w, r, http.StatusBadRequest)
	}
	return err == nil
}

// confirmLogout changes nothing, since any site can cause a GET.
func (f *Flows) confirmLogout(w http.ResponseWriter, r *http.Request) {
	if err := f.storeOutage(r); err != nil {
		f.sessions.Error(w, r, err)
		return
	}
	returnTo := f.returnTo(r.URL.Query().Get("rd"))
	current, _ := f.inner.Current(r.Context())
	if current.User == "" {
		pages.Message{Title: "Signed out", Text: "You are signed out on this device.", Links: f.signInLinks("Sign in", returnTo)}.Write(w, http.StatusOK)
		return
	}
	name := current.User
	if g, _ := grant.Decode(current.Attachment); g != nil { // the name is only a courtesy
		name = displayName(g.Account)
	}
	leaves := f.config.LogoutAtProvider || strings.HasPrefix(returnTo, "http")
	pages.Logout{Name: name, Action: f.config.Prefix + "/logout", Return: returnTo, Leaves: leaves}.Write(w)
}

func (f *Flows) logout(w http.ResponseWriter, r *http.Request) {
	if !parseForm(w, r) {
		return
	}
	ctx := r.Context()
	current, _ := f.inner.Current(ctx)
	var err error
	if everywhere := r.Form.Get("everywhere"); everywhere != "" && everywhere != "0" && everywhere != "false" && current.User != "" {
		err = f.sessions.RevokeAll(ctx, current.User)
	}
	if err == nil {
		err = f.sessions.SignOut(ctx)
	}
	if err != nil {
		f.sessions.Error(w, r, err)
		return
	}
	location := f.returnTo(r.Form.Get("rd"))
	if g, _ := grant.Decode(current.Attachment); g != nil && f.config.LogoutAtProvider && f.signIns[g.Provider] != nil {
		// If the provider cannot be reached, our own session has ended all the same.
		atProvider, _ := f.signIns[g.Provider].LogoutURL(ctx, f.url("/logout"))
		location = cmp.Or(atProvider, location)
	}
	if location == "" && !pages.IsPageLoad(r) {
		w.WriteHeader(http.StatusNoContent)
		return
	}
	// Not the home page: that would send the browser to the provider, and straight back in.
	pages.Redirect(w, http.StatusSeeOther, cmp.Or(location, f.config.Prefix+"/logout"))
}
