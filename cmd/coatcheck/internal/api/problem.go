package api

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"reflect"
	"strings"
	"unicode/utf8"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/operate"
	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/middleware"
	"github.com/coatcheck/coatcheck/internal/pass"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/signin"
	"github.com/coatcheck/coatcheck/internal/web/header"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// A problem is an error as the API reports it. It quotes no value from the request.
type problem struct {
	status  int
	Code    string `json:"error"`
	Field   string `json:"field,omitempty"`
	Message string `json:"message"`
}

func (p *problem) Error() string { return p.Message }

func invalid(field, message string) error {
	return &problem{http.StatusBadRequest, "invalid_request", field, field + " " + message}
}

// asInvalidField names the field that the vault has found invalid, which is the only one left unchecked.
func asInvalidField(err error, field, message string) error {
	if errors.Is(err, connection.ErrInvalid) && !errors.Is(err, connection.ErrTooManyAccounts) {
		return invalid(field, message)
	}
	return err
}

func problemOf(err error) *problem {
	if p, ok := errors.AsType[*problem](err); ok {
		return p
	}
	if errors.Is(err, operate.ErrNotAnID) {
		return problemOf(invalid("user", err.Error()))
	}
	if wrong, ok := errors.AsType[*pass.InvalidError](err); ok {
		return problemOf(invalid(wrong.Field, wrong.Reason))
	}
	for _, known := range [...]struct {
		err error
		problem
	}{
		{record.ErrUnavailable, problem{http.StatusServiceUnavailable, "unavailable", "", "the store, the provider or the log's reader is not answering, and nothing is lost: try later"}},
		{middleware.ErrNoSession, problem{http.StatusNotFound, "no_such_session", "id", "the user has no session with this id"}},
		{session.ErrNoPass, problem{http.StatusNotFound, "no_such_pass", "pass", "the session has no pass with this id"}},
		{session.ErrTooManyPasses, problem{http.StatusBadRequest, "too_many", "id", "a session may have 100 passes, of 64 KiB together: revoke one, or let it expire"}},
		{connection.ErrTooManyAccounts, problem{http.StatusBadRequest, "too_many", "account", "a user may have 20 labelled accounts at one provider: delete one"}},
		{connection.ErrNotConnected, problem{http.StatusNotFound, "not_connected", "", "the user has no connection to this provider"}},
		{connection.ErrNeedsConsent, problem{http.StatusConflict, "needs_consent", "", "the user must connect to this provider again"}},
		{connection.ErrUnknownProvider, problem{http.StatusNotFound, "unknown_provider", "provider", "no provider of this name is configured"}},
		{signin.ErrInvalidCode, problem{http.StatusBadRequest, "invalid_code", "code", "code is unknown, used or expired"}},
		{signin.ErrWrongUser, problem{http.StatusForbidden, "wrong_user", "user", "user is not the one that the link was made for"}},
		{signin.ErrInvalidScope, problem{http.StatusBadRequest, "invalid_request", "scopes", "scopes must be among the provider's optional_scopes"}},
		{signin.ErrInvalidReturn, problem{http.StatusBadRequest, "invalid_request", "return_to", "return_to must be an http or https URL of at most 1,000 bytes"}},
	} {
		if errors.Is(err, known.err) {
			return &known.problem
		}
	}
	return &problem{http.StatusInternalServerError, "internal", "", "something unexpected failed: see the log"}
}

// A problemReply is a problem, and what an app is to do about it.
type problemReply struct { //nolint:errname // it is only ever sent
	*problem
	// AppStatus is what the app answers the browser.
	AppStatus int `json:"app_status"`
	// RetryAfter is in seconds, as in the header, which a line of open's answer cannot have.
	RetryAfter int `json:"retry_after,omitempty"`
	// KeepResponse says that the app's own response is still good.
	KeepResponse bool `json:"keep_response,omitempty"`
}

func (p *problem) appStatus() int {
	switch p.Code {
	case "no_session", "changed":
		return http.StatusConflict
	case "no_user":
		return http.StatusUnauthorized
	case "invalid_request", "unauthorized", "forbidden", "no_such_route", "method_not_allowed", "unknown_provider", "not_an_object":
		return http.StatusInternalServerError // the app's own fault, and not its visitor's
	default:
		return p.status
	}
}

// errHarmless marks a failure that takes nothing from the app's response.
var errHarmless = errors.New("the response is still good")

func (a *API) fail(w http.ResponseWriter, r *http.Request, err error) {
	p := a.report(r.Context(), err)
	if p.status == http.StatusServiceUnavailable {
		header.SetRetryAfter(w.Header(), record.RetryAfter(err))
	}
	pages.JSON(w, p.status, p)
}

// report tells the events of a failure, and returns what to tell the caller.
func (a *API) report(ctx context.Context, err error) *problemReply {
	p := problemOf(err)
	reply := &problemReply{problem: p, AppStatus: p.appStatus(), KeepResponse: errors.Is(err, errHarmless)}
	switch p.status {
	case http.StatusServiceUnavailable:
		reply.RetryAfter = header.Seconds(record.RetryAfter(err))
		a.Events.Emit(ctx, event.Event{Kind: event.Unavailable, Err: err})
	case http.StatusForbidden:
		a.Events.Emit(ctx, event.Event{Kind: event.InvalidCredentials, Reason: p.Code})
	case http.StatusInternalServerError:
		a.Events.Emit(ctx, event.Event{Kind: event.Warning, Reason: "admin", Err: err})
	}
	return reply
}

const maxBodySize = 1 << 20

// readBody decodes a JSON object. An unknown field is refused, since a
// misspelt refresh_token would otherwise be lost without a word.
func readBody[T any](w http.ResponseWriter, r *http.Request) (body T, err error) {
	overLimit := &problem{http.StatusRequestEntityTooLarge, "too_large", "body", "body is over 1 MiB"}
	if r.ContentLength > maxBodySize {
		return body, overLimit
	}
	data, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBodySize))
	if _, over := errors.AsType[*http.MaxBytesError](err); over {
		return body, overLimit
	}
	data = bytes.TrimSpace(bytes.TrimPrefix(data, []byte("\ufeff")))
	if err != nil || !bytes.HasPrefix(data, []byte("{")) || !json.Valid(data) || !utf8.Valid(data) {
		return body, invalid("body", "must be one well-formed JSON object, in UTF-8")
	}
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields()
	err = decoder.Decode(&body)
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return body, invalid(wrong.Field, "must be "+describeType(wrong.Type))
	}
	if err != nil {
		name := strings.Trim(strings.TrimPrefix(err.Error(), "json: unknown field "), `"`)
		return body, invalid(fmt.Sprintf("%.40s", name), "is not a field of this request")
	}
	return body, nil
}

func describeType(t reflect.Type) string {
	switch t.Kind() {
	case reflect.String:
		return "a string"
	case reflect.Slice:
		if t.Elem().Kind() == reflect.Struct {
			return "a list of objects"
		}
		return "a list of strings"
	case reflect.Struct:
		return "an object"
	case reflect.Map:
		if t == reflect.TypeFor[object]() {
			return "an object"
		}
		return "an object of strings"
	case reflect.Bool:
		return "true or false"
	default:
		return "a number of seconds"
	}
}
