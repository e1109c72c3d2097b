package signin

import (
	"bytes"
	"compress/flate"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/record/binfields"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/secret"
	"github.com/coatcheck/coatcheck/store"
)

// This file owns the format of an [authRequest] inside its sealed cookie.

const requestFormat = 1

// A link's request has no session, and a sign-in's has no user. So the link's id
// is stored as the session's name, and a sign-in's options as the user.
const (
	linkGroup        = "link"
	optionTime       = "time"
	optionLogin      = "login"
	optionAccount    = "account"
	optionEverywhere = "everywhere"
	optionMaxAge     = "max_age="
	optionUser       = "user="
)

func (t *authRequest) options() string {
	var options []string
	add := func(option string, on bool) {
		if on {
			options = append(options, option)
		}
	}
	add(optionTime, t.demand == demandTime)
	add(optionLogin, t.demand == demandLogin)
	add(optionAccount, t.chooseAccount)
	add(optionEverywhere, t.signOutEverywhere)
	add(fmt.Sprint(optionMaxAge, int64(t.maxAge/time.Second)), t.wantsFresh)
	add(optionUser+t.user, t.user != "")
	return strings.Join(options, " ")
}

func (t *authRequest) setOptions(text string) {
	t.user = ""
	for option := range strings.FieldsSeq(text) {
		if user, ok := strings.CutPrefix(option, optionUser); ok {
			t.user = user
		}
		if seconds, ok := strings.CutPrefix(option, optionMaxAge); ok {
			t.maxAge, t.wantsFresh = parseMaxAge(seconds)
		}
		switch option {
		case optionTime:
			t.demand = demandTime
		case optionLogin:
			t.demand = demandLogin
		case optionAccount:
			t.chooseAccount = true
		case optionEverywhere:
			t.signOutEverywhere = true
		}
	}
}

const (
	// scopesTag is the extension that holds moreScopes.
	scopesTag = 1
	// longReturnTag is the one that holds a returnTo of over maxPlainReturn bytes,
	// deflated. Its own field is then empty.
	longReturnTag  = 2
	maxPlainReturn = 1900
	errandTag      = 3
	offlineTag     = 4
	// These are required: without them, the request would act on the usual account, or sign the browser in.
	labelTag       = 5
	addsAccountTag = 6
	passTag        = 7
)

// deflate brings any return address within a browser's 4 KiB for a cookie, since
// it has only printable ASCII. No secret is compressed with it.
func deflate(returnTo string) []byte {
	var out bytes.Buffer
	w, _ := flate.NewWriter(&out, flate.DefaultCompression) // the level is valid, and a buffer takes every write
	_, _ = io.WriteString(w, returnTo)
	_ = w.Close()
	return out.Bytes()
}

// inflate returns "" if deflated is not a return address.
func inflate(deflated []byte) string {
	returnTo, err := io.ReadAll(io.LimitReader(flate.NewReader(bytes.NewReader(deflated)), maxReturnLength+1))
	if err != nil || len(returnTo) > maxReturnLength {
		return ""
	}
	return string(returnTo)
}

func (t *authRequest) encode() []byte {
	key, user := t.session.Key, t.user
	if t.link != "" {
		key = store.Key{Group: linkGroup, Name: t.link}
	}
	if t.purpose == toSignIn {
		user = t.options()
	}
	var extensions binfields.Extensions
	if t.moreScopes != "" {
		extensions = append(extensions, binfields.Extension{Tag: scopesTag, Value: []byte(t.moreScopes)})
	}
	returnTo := t.returnTo
	if len(returnTo) > maxPlainReturn && len(returnTo) <= maxReturnLength {
		extensions = append(extensions, binfields.Extension{Tag: longReturnTag, Value: deflate(returnTo)})
		returnTo = ""
	}
	if t.errand != "" {
		extensions = append(extensions, binfields.Extension{Tag: errandTag, Value: []byte(t.errand)})
	}
	if t.offline != oauth.OfflineUnasked {
		extensions = append(extensions, binfields.Extension{Tag: offlineTag, Value: []byte{byte(t.offline)}})
	}
	if t.label != "" {
		extensions = append(extensions, binfields.Extension{Tag: labelTag, Required: true, Value: []byte(t.label)})
	}
	if t.addsAccount {
		extensions = append(extensions, binfields.Extension{Tag: addsAccountTag, Required: true})
	}
	if t.pass != nil {
		extensions = append(extensions, binfields.Extension{Tag: passTag, Required: true, Value: t.pass})
	}
	var w binfields.Writer
	w.Int(requestFormat)
	w.Time(t.started)
	w.Int(int64(t.purpose))
	w.Text(t.provider)
	w.Text(t.nonce)
	w.Text(t.verifier.Reveal())
	w.Text(returnTo)
	w.Text(key.Group)
	w.Text(key.Name)
	w.Bytes(t.session.Ticket[:])
	w.Text(user)
	w.Extensions(extensions)
	return w
}

func (t *authRequest) decode(plain []byte) bool {
	r := binfields.NewTextReader(plain)
	if r.Int() != requestFormat {
		return false
	}
	t.started = r.Time()
	t.purpose = purpose(r.Int())
	t.provider = r.Text()
	t.nonce = r.Text()
	t.verifier = secret.String(r.Text())
	t.returnTo = r.Text()
	t.session.Key.Group = r.Text()
	t.session.Key.Name = r.Text()
	copy(t.session.Ticket[:], r.Bytes())
	t.user = r.Text()
	for _, e := range r.Extensions(labelTag, addsAccountTag, passTag) {
		switch e.Tag {
		case scopesTag:
			t.moreScopes = string(e.Value)
		case errandTag:
			t.errand = string(e.Value)
		case offlineTag:
			if len(e.Value) == 1 {
				t.offline = oauth.Offline(e.Value[0])
			}
		case longReturnTag:
			t.returnTo = inflate(e.Value)
		case labelTag:
			t.label = string(e.Value)
		case addsAccountTag:
			t.addsAccount = true
		case passTag:
			t.pass = e.Value
		}
	}
	if t.session.Key.Group == linkGroup {
		t.link, t.session = t.session.Key.Name, session.Ref{}
	}
	if t.purpose == toSignIn {
		t.setOptions(t.user)
	}
	return r.Done()
}
