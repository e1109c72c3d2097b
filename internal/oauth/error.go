package oauth

import (
	"cmp"
	"reflect"
	"time"
)

// An Error is a failed exchange with a provider.
type Error struct {
	// Reason is one of a fixed set of words, fit for a metric's label:
	//
	//	invalid_grant    the code or refresh token is no longer good
	//	invalid_token    an ID, logout or access token is not valid
	//	access_denied    the user or the provider declined to authorize
	//	invalid_client   the provider refuses our credentials
	//	invalid_request  it refuses what we ask for, such as a scope
	//	misconfigured    our settings do not fit the provider
	//	rate_limit       it asks us to slow down
	//	server_error     it failed
	//	network          it did not answer
	//	bad_reply        its answer makes no sense
	Reason string
	// Dead marks a final refusal. Otherwise keep everything, and try later.
	Dead bool
	// Doubtful marks an answer to a refresh that is not Dead, but may never change.
	Doubtful bool
	// RetryAfter is how long the provider asked us to wait, or zero.
	RetryAfter time.Duration

	// These are our own words, never the provider's, which may echo a token.
	provider string
	op       operation
	detail   string
	cause    error
	// blamesClient is whether it says that our credentials are wrong.
	blamesClient bool
	status       int
	// namesNobody is for [NamesNobody].
	namesNobody bool
}

const (
	reasonInvalidGrant   = "invalid_grant"
	reasonInvalidToken   = "invalid_token"
	reasonAccessDenied   = "access_denied"
	reasonInvalidClient  = "invalid_client"
	reasonInvalidRequest = "invalid_request"
	reasonMisconfigured  = "misconfigured"
	reasonRateLimit      = "rate_limit"
	reasonServerError    = "server_error"
	reasonNetwork        = "network"
	reasonBadReply       = "bad_reply"
)

func (e *Error) Error() string {
	text := "provider"
	if e.provider != "" {
		text += " " + e.provider + ": " + string(e.op)
	}
	text += ": " + cmp.Or(e.Reason, "failed")
	if e.detail != "" {
		text += ": " + e.detail
	}
	return text
}

// Unwrap returns the network's or the context's error, if one was the cause.
func (e *Error) Unwrap() error { return e.cause }

// As lets a program find e as a provider.Error, which is declared as this type.
func (e *Error) As(target any) bool {
	wanted, ours := reflect.ValueOf(target).Elem(), reflect.ValueOf(e)
	if !ours.CanConvert(wanted.Type()) {
		return false
	}
	wanted.Set(ours.Convert(wanted.Type()))
	return true
}

// isOutage reports whether the provider failed to consider the request at all.
func (e *Error) isOutage() bool {
	return e.Reason == reasonNetwork || e.Reason == reasonServerError || e.Reason == reasonRateLimit
}

// isOurFault reports whether only a change of settings will help.
func (e *Error) isOurFault() bool {
	return e.Reason == reasonInvalidClient || e.Reason == reasonInvalidRequest || e.Reason == reasonMisconfigured
}

func misconfigured(detail string) *Error {
	return &Error{Reason: reasonMisconfigured, detail: detail}
}

func badReply(detail string) *Error {
	return &Error{Reason: reasonBadReply, detail: detail}
}

func invalidToken(detail string) *Error {
	return &Error{Reason: reasonInvalidToken, Dead: true, detail: detail}
}
