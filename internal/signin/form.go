package signin

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"net/http"
	"strings"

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

// formFor returns the fields of a form that is shown to user.
func (f *Flows) formFor(user string) pages.Form {
	owner, _ := f.engine.Sealer("form", "owner").Seal([]byte(user)) // without it, a form that is sent twice only asks for a sign-in
	return pages.Form{User: Fingerprint(user), Owner: owner}
}

// isForAnother reports whether a form was shown to someone other than user. A script's form need not say.
func isForAnother(r *http.Request, user string) bool {
	shownTo := r.Form.Get("user")
	return shownTo != "" && shownTo != Fingerprint(user)
}

// refuseOldPage answers a form that [isForAnother]. Onward is the page as it is for whoever is signed in now.
func refuseOldPage(w http.ResponseWriter, r *http.Request, onward string) {
	pages.Message{
		Title: "Nothing was changed", Text: "That page was for another account than the one that is signed in now.",
		Links: []pages.Link{{Text: "Continue", URL: onward}},
	}.Refuse(w, r, http.StatusConflict)
}

// errAnswered says that a form's handler has answered by itself.
var errAnswered = errors.New("the form has its answer")

// accountForm serves a form of the account page. Act returns what it has done, for that page to say.
func (f *Flows) accountForm(act func(w http.ResponseWriter, r *http.Request, user string) (done string, err error)) http.Handler {
	return f.admitting(f.Require(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !pages.ReadForm(w, r) {
			return
		}
		user, next := f.sessions.User(r.Context()), f.returnTo(r.Context(), r.Form.Get("rd"))
		if next == "" {
			next = f.config.Prefix + "/account"
		}
		if isForAnother(r, user) {
			refuseOldPage(w, r, next)
			return
		}
		done, err := act(w, r, user)
		if errors.Is(err, errAnswered) {
			return
		}
		if err != nil {
			f.failForm(w, r, err)
			return
		}
		// It is sealed, so that no link can put words on the page.
		if notice, err := f.engine.Sealer("notice", user).Seal([]byte(done)); err == nil && r.Form.Has("user") && strings.HasPrefix(next, f.config.Prefix+"/account") {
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
