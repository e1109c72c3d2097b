package convert

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/oauth/oauthjson"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/signin"
	"github.com/coatcheck/coatcheck/legacy"
	"github.com/coatcheck/coatcheck/legacy/connectsession"
	"github.com/coatcheck/coatcheck/legacy/dynamoenvelope"
	"github.com/coatcheck/coatcheck/legacy/scs"
	"github.com/coatcheck/coatcheck/legacy/signedcookie"
	"github.com/coatcheck/coatcheck/secret"
)

// AdoptOptions say how the gateway adopts one old system's sessions.
type AdoptOptions struct {
	Source
	// Cookie is the old cookie's name. Empty means the format's default.
	Cookie string
	Fields Fields
	// Provider is the sign-in provider that the users and their tokens are from.
	Provider string
	// SubjectPrefix goes before each old user id, to keep it apart from the
	// provider's own subjects.
	SubjectPrefix string
	// Until, if set, is when adoption stops.
	Until time.Time
}

// Fields say where things are in an old record, each as a dotted path.
type Fields struct {
	// User is required, but for signed-cookie. A session with none is not adopted.
	User string
	// Email is taken as verified.
	Email, Name, Groups       string
	AccessToken, RefreshToken string
	// ExpiresAt is the access token's expiry: Unix seconds or milliseconds, or
	// RFC 3339 text.
	ExpiresAt string
}

// Adopter returns an adopter of signed-in users, whose sessions get the zero T
// and a login grant, and a function that closes its clients. It does not contact
// the old store.
func Adopter[T any](ctx context.Context, o AdoptOptions) (adopter coatcheck.Adopter[T], closeClients func(), err error) {
	if err := o.check(); err != nil {
		return nil, nil, err
	}
	if o.Provider == "" {
		return nil, nil, fmt.Errorf("%s: say which provider the users are from", o.Format)
	}
	return newAdopter(ctx, o, func(_ context.Context, old legacy.Session) (legacy.Mapped[T], error) {
		user, account, token, err := o.apply(old)
		if err != nil {
			return legacy.Mapped[T]{}, err
		}
		if user == "" {
			return legacy.Mapped[T]{}, fmt.Errorf("%w: nobody is signed in", legacy.ErrInvalid)
		}
		return legacy.Mapped[T]{User: user, Login: signin.Adopt(account, token)}, nil
	})
}

// AppAdopter is [Adopter] for an app with its own login. A session keeps its
// data and its user's own id, and a guest's is adopted too. Its Login has the tokens that it held, if any.
func AppAdopter(ctx context.Context, o AdoptOptions) (adopter coatcheck.Adopter[json.RawMessage], closeClients func(), err error) {
	if err := o.check(); err != nil {
		return nil, nil, err
	}
	return newAdopter(ctx, o, func(_ context.Context, old legacy.Session) (mapped legacy.Mapped[json.RawMessage], err error) {
		_, account, token, err := o.apply(old)
		if err != nil {
			return mapped, err
		}
		var fields map[string]json.RawMessage
		isMalformed := len(old.Data) > 0 && json.Unmarshal(old.Data, &fields) != nil
		if len(account.Subject) > session.MaxUserLength || isMalformed {
			return mapped, fmt.Errorf("%w: its user is too long, or its data is not an object", legacy.ErrInvalid)
		}
		if o.Format == connectSession {
			delete(fields, "cookie") // express-session's own notes
		}
		if !token.IsEmpty() {
			mapped.Login = signin.Adopt(account, token)
			removePath(fields, o.Fields.RefreshToken) // two holders of one refresh token would spend it twice
		}
		mapped.User = account.Subject
		mapped.Data, err = json.Marshal(fields)
		return mapped, err
	})
}

// removePath deletes the field at a dotted path.
func removePath(fields map[string]json.RawMessage, path string) {
	if path == "" {
		return
	}
	delete(fields, path)
	first, rest, _ := strings.Cut(path, ".")
	var inner map[string]json.RawMessage
	if json.Unmarshal(fields[first], &inner) == nil {
		removePath(inner, rest)
		fields[first], _ = json.Marshal(inner) // it has just been parsed
	}
}

func newAdopter[T any](ctx context.Context, o AdoptOptions, mapping legacy.Mapping[T]) (adopter coatcheck.Adopter[T], closeClients func(), err error) {
	r, err := o.open(ctx)
	if err != nil {
		return nil, nil, err
	}
	switch o.Format {
	case signedCookie:
		c := r.signedCookie()
		c.Cookie, c.Until = o.Cookie, o.Until
		adopter, err = signedcookie.Adopter(c, mapping)
	case connectSession:
		c := r.connectSession()
		c.Cookie, c.Until = o.Cookie, o.Until
		adopter, err = connectsession.Adopter(c, mapping)
	case dynamoEnvelope:
		c := r.dynamo
		c.Cookie, c.Until = o.Cookie, o.Until
		adopter, err = dynamoenvelope.Adopter(c, mapping)
	case scsSession:
		c := r.scs()
		c.Cookie, c.Until = o.Cookie, o.Until
		adopter, err = scs.Adopter(c, mapping)
	}
	if err != nil {
		r.close()
		return nil, nil, err
	}
	return adopter, r.close, nil
}

func (o AdoptOptions) check() error {
	switch err := o.checkFormat(); {
	case err != nil:
		return err
	case o.Format == redisToken:
		return errors.New(`redis-token has no sessions: move its tokens with "coatcheck legacy import"`)
	case o.Format == galetteCookie:
		return errors.New("a galette cookie signs nobody in, and the gateway keeps no visitor's data: use package legacy/galette in a Go app")
	case o.Fields.User == "" && o.Format != signedCookie:
		return fmt.Errorf(`%s: say which field is the user; "coatcheck legacy check" shows a record's fields`, o.Format)
	}
	return nil
}

// apply reads an old session's fields. The user is "" for a guest.
func (o AdoptOptions) apply(old legacy.Session) (user string, account signin.Account, token oauth.Token, err error) {
	f, record := o.Fields, oauthjson.Parse(old.Data)
	delete(record, "") // an empty path means that the record has no such field
	subject := old.User
	if f.User != "" {
		subject, err = idOf(record.Find(f.User))
	}
	if subject == "" {
		return "", account, token, err
	}
	email := record.Text(f.Email)
	account = signin.Account{Provider: o.Provider, Identity: oauth.Identity{
		Subject: o.SubjectPrefix + subject, Email: email, EmailVerified: email != "",
		Name: record.Text(f.Name), Groups: record.List(f.Groups),
	}}
	token = oauth.Token{
		Access:  secret.String(record.Text(f.AccessToken)),
		Refresh: secret.String(record.Text(f.RefreshToken)),
	}
	if token.Access != "" {
		token.Expires = parseTime(record.Text(f.ExpiresAt))
	}
	return o.Provider + ":" + account.Subject, account, token, nil
}

// idOf returns a user's id, or "" for a guest. Passport's users are often stored whole, and
// must get the id that the Node client gives them (idOf in clients/node/lib/settings.js).
// A user with no id is an error: as a guest they would keep their data, and no revocation would find them.
func idOf(user json.RawMessage) (string, error) {
	isNothing := func(value json.RawMessage) bool {
		return slices.Contains([]string{"", "null", "false", `""`}, string(value))
	}
	if isNothing(user) {
		return "", nil
	}
	fields := oauthjson.Parse(user)
	for _, name := range [...]string{"id", "_id", "sub", "username", "email"} {
		if !isNothing(fields[name]) {
			user = fields[name]
			break
		}
	}
	if id := oauthjson.Text(user); id != "" {
		return id, nil
	}
	return "", fmt.Errorf("%w: its user is no text or number, and has none under id, _id, sub, username or email", legacy.ErrInvalid)
}

// parseTime reads Unix seconds, Unix milliseconds or RFC 3339. Anything else is the zero time.
func parseTime(text string) time.Time {
	// This is the year 5138 in seconds, and 1973 in milliseconds.
	const largestSeconds = 1e11
	switch n, _ := strconv.ParseFloat(text, 64); {
	case n > 0 && n < largestSeconds:
		return time.Unix(int64(n), 0)
	case n > 0 && n < 1000*largestSeconds:
		return time.UnixMilli(int64(n))
	}
	t, _ := time.Parse(time.RFC3339, text)
	return t
}
