package signin

import (
	"crypto/sha256"
	"encoding/hex"
	"net/http"

	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// A page can stay open while its user signs out and another signs in. So each of
// our forms says whom it was shown to, and acts for nobody else.

// Fingerprint stands for a user, or an account, in a form or a cookie.
func Fingerprint(user string) string {
	hash := sha256.Sum256([]byte(user))
	return hex.EncodeToString(hash[:fingerprintSize])
}

const fingerprintSize = 12

// fingerprintIn returns text if it could be a fingerprint, and otherwise "".
func fingerprintIn(text string) string {
	if raw, err := hex.DecodeString(text); err != nil || len(raw) != fingerprintSize {
		return ""
	}
	return text
}

// FormFor returns the fields of a form that is shown to user.
func (f *Flows) FormFor(user string) pages.Form {
	owner, _ := f.engine.Sealer("form", "owner").Seal([]byte(user)) // without it, a form that is sent twice only asks for a sign-in
	return pages.Form{User: Fingerprint(user), Owner: owner}
}

// IsForAnother reports whether a form was shown to someone other than user. A script's form need not say.
func IsForAnother(r *http.Request, user string) bool {
	shownTo := r.Form.Get("user")
	return shownTo != "" && shownTo != Fingerprint(user)
}

// RefuseOldPage answers a form that [IsForAnother]. Onward is the page as it is for whoever is signed in now.
func RefuseOldPage(w http.ResponseWriter, r *http.Request, onward string) {
	pages.Message{
		Title: "Nothing was changed", Text: "That page was for another account than the one that is signed in now.",
		Links: []pages.Link{{Text: "Continue", URL: onward}},
	}.Refuse(w, r, http.StatusConflict)
}

// accountForm serves a form of the account page. Act returns what it has done, for that page to say.
func (f *Flows) accountForm(act func(r *http.Request, user string) (done string, err error)) http.Handler {
	return f.admitting(f.Require(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !pages.ReadForm(w, r) {
			return
		}
		user, next := f.sessions.User(r.Context()), f.returnTo(r.Context(), r.Form.Get("rd"))
		if next == "" {
			next = f.config.Prefix + "/account"
		}
		if IsForAnother(r, user) {
			RefuseOldPage(w, r, next)
			return
		}
		done, err := act(r, user)
		if err != nil {
			f.sessions.Error(w, r, err)
			return
		}
		// It is sealed, so that no link can put words on the page.
		if notice, err := f.engine.Sealer("notice", user).Seal([]byte(done)); err == nil && r.Form.Has("user") {
			next = withParam(next, noticeParam, notice)
		}
		pages.Redirect(w, http.StatusSeeOther, next)
	})))
}

const noticeParam = "done"

// noticeIn returns what the form that has led to r did, or "".
func (f *Flows) noticeIn(r *http.Request, user string) string {
	text, _, _ := f.engine.Sealer("notice", user).Open(r.URL.Query().Get(noticeParam)) // one that does not open says nothing
	return string(text)
}
