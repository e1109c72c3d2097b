package servicetoken

import (
	"bytes"
	"compress/gzip"
	"encoding/base64"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
)

// Services quote a credential in their error messages, and in the addresses that they redirect to.

const (
	// maxError is how much of an error's body is passed on.
	maxError = 1 << 20
	// leastSecret keeps us from finding a password such as "1" everywhere.
	leastSecret = 8
)

// AskForReadable has a service answer in an encoding that [Set.Conceal] can read.
func AskForReadable(h http.Header) {
	if accepted := h.Get("Accept-Encoding"); strings.Contains(accepted, "gzip") {
		h.Set("Accept-Encoding", "gzip")
	} else if accepted != "" {
		h.Set("Accept-Encoding", "identity")
	}
}

// Conceal takes the tokens out of an answer's headers, and out of its body if it is an error.
func (t *Set) Conceal(res *http.Response) error {
	for _, values := range res.Header {
		for i, value := range values {
			for _, loan := range t.loans {
				value = conceal(value, loan.Access.Reveal())
			}
			values[i] = value
		}
	}
	if res.StatusCode < http.StatusBadRequest || res.Request.Method == http.MethodHead {
		return nil
	}
	text, err := readError(res)
	for _, loan := range t.loans {
		token := loan.Access.Reveal()
		text = conceal(conceal(text, token), base64.StdEncoding.EncodeToString([]byte(token)))
	}
	if _, basic, isBasic := strings.Cut(res.Request.Header.Get("Authorization"), "Basic "); isBasic {
		text = conceal(text, basic)
	}
	res.Body, res.ContentLength = io.NopCloser(strings.NewReader(text)), int64(len(text))
	res.Header.Set("Content-Length", strconv.Itoa(len(text)))
	return err
}

func conceal(text, token string) string {
	if len(token) < leastSecret || len(text) < len(token) {
		return text
	}
	return strings.ReplaceAll(strings.ReplaceAll(text, token, "[redacted]"), url.QueryEscape(token), "[redacted]")
}

func readError(res *http.Response) (string, error) {
	defer res.Body.Close()
	body, err := io.ReadAll(io.LimitReader(res.Body, maxError))
	if err != nil || len(body) == 0 || !strings.EqualFold(res.Header.Get("Content-Encoding"), "gzip") {
		return string(body), err
	}
	res.Header.Del("Content-Encoding")
	plain, err := gzip.NewReader(bytes.NewReader(body))
	if err == nil {
		body, err = io.ReadAll(io.LimitReader(plain, maxError))
	}
	return string(body), err
}
