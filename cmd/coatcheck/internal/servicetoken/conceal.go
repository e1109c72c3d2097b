package servicetoken

import (
	"compress/gzip"
	"encoding/base64"
	"errors"
	"io"
	"net/http"
	"strings"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/mcp/jsonrpc"
)

// Services quote a credential in their error messages, and in the addresses that they redirect to.
// MCP servers pass such messages on, as the results of tools. GraphQL and some other APIs send them with status 200.

var errUnreadable = errors.New("its answer has a Content-Encoding that we did not ask for, so we cannot look for the token in it")

// AskForReadable has the upstream answer in an encoding that [Set.Conceal] can read.
func (t *Set) AskForReadable(h http.Header) {
	mayBePacked := !t.route.MCP && h["Range"] == nil // a part of a packed answer cannot be unpacked
	switch accepted := h.Get("Accept-Encoding"); {
	case accepted == "" || len(t.loans) == 0:
	case mayBePacked && strings.Contains(accepted, "gzip"):
		h.Set("Accept-Encoding", "gzip")
	default:
		h.Set("Accept-Encoding", "identity")
	}
}

// Conceal takes the tokens out of an answer's headers, and out of its body where that tells of a failure.
func (t *Set) Conceal(res *http.Response) error {
	if len(t.loans) == 0 {
		return nil
	}
	var secrets []quotable
	for _, loan := range t.loans {
		secrets = append(secrets, newQuotable(loan.Access.Reveal()))
	}
	for _, values := range res.Header {
		for i, value := range values {
			for _, secret := range secrets {
				value = secret.maskText(value)
			}
			values[i] = value
		}
	}
	isError := res.StatusCode >= http.StatusMultipleChoices // a redirect's body repeats its address
	mayTellOfFailure := isError || t.route.MCP || t.isJSONForAnAgent(res)
	if !mayTellOfFailure || res.Body == http.NoBody || res.StatusCode == http.StatusSwitchingProtocols {
		return nil
	}
	for _, loan := range t.loans {
		secrets = append(secrets, newQuotable(base64.StdEncoding.EncodeToString([]byte(loan.Access))))
	}
	if _, basic, isBasic := strings.Cut(res.Request.Header.Get("Authorization"), "Basic "); isBasic {
		secrets = append(secrets, newQuotable(basic))
	}
	c := &concealer{Closer: res.Body, secrets: secrets, isStream: jsonrpc.IsStream(res.Header)}
	c.masksAll = isError || res.StatusCode == http.StatusPartialContent
	mayBeJSONStream := res.ContentLength < 0 && !isError && !t.route.MCP
	c.mayGoOn = c.isStream || mayBeJSONStream
	var err error
	if c.from, err = unpack(res); err == nil {
		res.Body = c
	}
	return err
}

// isJSONForAnAgent leaves out browsers, for which an answer should stay compressed.
func (t *Set) isJSONForAnAgent(res *http.Response) bool {
	isJSON := strings.Contains(strings.ToLower(res.Header.Get("Content-Type")), "json") || jsonrpc.IsStream(res.Header)
	return isJSON && t.who.Pass() != nil
}

// unpack returns an answer's body without its encoding, and has its headers say so.
func unpack(res *http.Response) (io.Reader, error) {
	encoding := strings.ToLower(strings.Join(res.Header["Content-Encoding"], ","))
	switch {
	case encoding == "", encoding == "identity", res.ContentLength == 0:
		return res.Body, nil
	case encoding == "gzip":
		res.Header.Del("Content-Encoding")
		res.Header.Del("Content-Length")
		res.ContentLength = -1
		return gzip.NewReader(res.Body)
	default:
		return nil, errUnreadable
	}
}
