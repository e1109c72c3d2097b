package mcp

import (
	"errors"
	"net/http"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/servicetoken"
)

var errServerRefused = errors.New("the MCP server answered 401 to a client that we had admitted: it should need no credentials but those that we send")

// Send sends the call with the body that was screened, unless the session that it names is another's. It changes r's headers and query.
func (x *Exchange) Send(r *http.Request, tokens *servicetoken.Set) (*http.Response, error) {
	asked, err := x.call.openSession(r)
	if err != nil {
		x.outcome, x.why = outcomeDenied, err
		return nil, err
	}
	asked.tellServer(r)
	if len(x.body) > 0 {
		r.ContentLength = int64(len(x.body))
	}
	res, err := tokens.Send(r, servicetoken.Sending{Body: x.body, Once: x.call.once})
	if err != nil {
		return nil, err
	}
	// A client would take the server's 401 for our word on its own token, and refresh in a loop.
	err = errServerRefused
	if res.StatusCode != http.StatusUnauthorized {
		err = x.call.sealSession(res.Header, asked)
	}
	if err != nil {
		_ = res.Body.Close()
		return nil, err
	}
	return res, nil
}
