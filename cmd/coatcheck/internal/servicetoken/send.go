package servicetoken

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/policy"
)

// maxResent is the largest body that we hold, so as to send it again with a new token.
const maxResent = 64 << 10

// A Sending says how a request may be sent.
type Sending struct {
	// Body, if not nil, is the whole of the request's, which its caller has read.
	Body []byte
	// Once forbids a second try.
	Once bool
}

// Send sends r with the tokens. After a 401 it replaces those that it can, and sends r again if it may.
// It returns a [MissingError] for a token that only its user can replace, and otherwise the last answer.
func (t *Set) Send(r *http.Request, how Sending) (*http.Response, error) {
	body, mayResend := how.Body, len(t.loans) > 0 && !how.Once && r.ContentLength >= 0 && r.ContentLength <= maxResent
	if mayResend && body == nil && r.Body != nil {
		body = make([]byte, r.ContentLength)
		if _, err := io.ReadFull(r.Body, body); err != nil {
			return nil, err
		}
	}
	replaced := make([]bool, len(t.loans))
	for {
		if len(body) > 0 {
			// The transport writes a reader of this kind along with the header. Without GetBody, it never sends it twice.
			r.Body, r.GetBody, r.ContentLength, r.TransferEncoding = io.NopCloser(bytes.NewReader(body)), nil, int64(len(body)), nil
		}
		t.putFor(r)
		res, err := t.source.Transport.RoundTrip(r)
		if err != nil || res.StatusCode != http.StatusUnauthorized {
			return res, err
		}
		cured, err := t.replace(r.Context(), t.suspects(res.Header), replaced)
		resends := cured && mayResend
		if err == nil && !resends {
			return res, nil
		}
		_ = res.Body.Close()
		if err != nil {
			return nil, err
		}
		r = r.Clone(r.Context()) // the transport may still be reading the first
	}
}

// isForGit knows the paths of git's protocol over HTTP (gitprotocol-http), and of its large files.
func isForGit(path string) bool {
	endsIn := func(end string) bool { return strings.HasSuffix(path, end) }
	return endsIn("/info/refs") || endsIn("/git-upload-pack") || endsIn("/git-receive-pack") || strings.Contains(path, ".git/info/lfs/")
}

// putFor is [Set.Put], in the one form that GitHub and GitLab take from git: Basic, with the token as the password.
func (t *Set) putFor(r *http.Request) {
	t.Put(r.Header)
	if !t.route.IsThirdParty() || !isForGit(r.URL.Path) {
		return
	}
	for _, provider := range t.route.Tokens {
		if slices.Contains(t.route.TokenHeaders, policy.BearerHeader(provider)) {
			r.SetBasicAuth("oauth2", t.Of(provider)) // GitLab asks for this name, and GitHub and Gitea take any
		}
	}
}

var realm = regexp.MustCompile(`(?i)\brealm="?([\w.-]+)`)

// suspects returns the places of the tokens that a 401 may be about. A server that has several says which, as its realm.
func (t *Set) suspects(h http.Header) (places []int) {
	if match := realm.FindStringSubmatch(h.Get("WWW-Authenticate")); match != nil && t.route.MCP {
		if i := slices.Index(t.route.Tokens, match[1]); i >= 0 {
			return []int{i}
		}
	}
	for i := range t.loans {
		places = append(places, i)
	}
	return places
}

// replace reports whether some suspect has a new token. Each is refreshed at most once for a request.
func (t *Set) replace(ctx context.Context, suspects []int, replaced []bool) (cured bool, err error) {
	for _, i := range suspects {
		if t.loans[i].CanRefresh && !replaced[i] {
			replaced[i], cured = true, true
			if err := t.borrow(ctx, i, t.loans[i].Access); err != nil {
				return false, err
			}
		}
	}
	if cured {
		return true, nil
	}
	// To report a pasted key destroys nothing. To report an OAuth token that cannot be refreshed ends
	// its connection, so we take only an MCP server's word for that: an API's 401 may be about the request.
	isSure := t.route.MCP && len(suspects) == 1
	for _, i := range suspects {
		isKey := t.source.Vault.Provider(t.route.Tokens[i]).TakesKeys()
		isLost := isSure && !t.loans[i].CanRefresh
		if isKey && !t.route.MCP && t.who.Pass() != nil {
			// The agent may have brought the 401 about, and must not be able to stop its user's other clients.
			account, _ := t.who.Binding(t.route.Tokens[i])
			return false, &MissingError{account, ErrKeyRefused}
		}
		isReported := isKey || isLost
		if isReported && !replaced[i] {
			replaced[i] = true
			return true, t.borrow(ctx, i, t.loans[i].Access) // its user may have connected again meanwhile
		}
	}
	return false, nil
}
