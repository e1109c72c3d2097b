package jsonrpc

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
)

var errUnreadable = errors.New("an answer that may list tools is compressed, or is not JSON")

// IsStream reports whether an answer is an event stream.
func IsStream(h http.Header) bool {
	return strings.HasPrefix(strings.ToLower(h.Get("Content-Type")), "text/event-stream")
}

// Filter leaves in an answer's lists of tools only those to keep, whatever its
// status and media type. Nothing passes that could hide a list from us.
func Filter(res *http.Response, keep func(tool string) bool) error {
	if isEncoded(res.Header) {
		return errUnreadable
	}
	res.Header.Del("Etag")
	res.Header.Set("Cache-Control", "no-store, no-transform")
	if IsStream(res.Header) {
		EditEvents(res, func(_ string, data []byte) ([]byte, error) {
			data, _ = filterText(data, keep) // an event with no data is not delivered
			return data, nil
		})
		return nil
	}
	defer res.Body.Close()
	body, err := io.ReadAll(io.LimitReader(res.Body, MaxSize+1))
	if err != nil {
		return err
	}
	if len(body) > MaxSize {
		return errHugeAnswer
	}
	body, ok := filterText(bytes.TrimPrefix(body, byteOrderMark), keep)
	if !ok && res.StatusCode < http.StatusMultipleChoices { // any other status says enough without its body
		return errUnreadable
	}
	res.Header.Set("Content-Length", strconv.Itoa(len(body)))
	res.ContentLength, res.Body = int64(len(body)), io.NopCloser(bytes.NewReader(body))
	return nil
}

// filterText returns nil and false for text that may have a list, and that we cannot read.
func filterText(text []byte, keep func(string) bool) (filtered []byte, ok bool) {
	if bytes.IndexByte(text, '{') < 0 {
		return text, true // such as an error in words, or the address for the older transport's POSTs
	}
	switch whole := parse(text); {
	case isObject(whole):
		return filterMessage(whole, keep), true
	case isArray(whole):
		return filterArray(whole, func(message []byte) []byte { return filterMessage(message, keep) }), true
	default:
		return nil, false
	}
}

// filterMessage returns nil for what is no message.
func filterMessage(message []byte, keep func(string) bool) []byte {
	if !isObject(message) {
		return nil
	}
	return rewrite(message, func(key string, value []byte) []byte {
		if fold(key) == "result" && alike(value, "tools") != nil {
			return filterResult(value, keep)
		}
		return value
	})
}

func filterResult(result []byte, keep func(string) bool) []byte {
	isHidden := func(name []byte) bool { return !isToolName(textOf(name)) || !keep(textOf(name)) }
	filtered := rewrite(result, func(key string, value []byte) []byte {
		switch fold(key) {
		case "cachescope":
			return nil
		case "tools":
			return filterArray(value, func(tool []byte) []byte {
				if names := alike(tool, "name"); names == nil || slices.ContainsFunc(names, isHidden) {
					return nil
				}
				return tool
			})
		default:
			return value
		}
	})
	return append(filtered[:len(filtered)-1], `,"cacheScope":"private"}`...) // the list is now this user's
}

// filterArray returns an array with each element as change gives it. A nil one is left out.
func filterArray(array []byte, change func([]byte) []byte) []byte {
	var kept [][]byte
	for element := range elements(array) {
		if element = change(element); element != nil {
			kept = append(kept, element)
		}
	}
	return slices.Concat([]byte("["), bytes.Join(kept, []byte(",")), []byte("]"))
}
