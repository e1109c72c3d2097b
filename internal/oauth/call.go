package oauth

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"io"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/event"
)

const (
	callTimeout  = 20 * time.Second
	maxReplySize = 1 << 20
	maxRedirects = 5
)

// An operation names a kind of call in events and errors.
type operation string

const (
	opDiscover  operation = "discover"
	opKeys      operation = "keys"
	opAuthorize operation = "authorize"
	opPush      operation = "push"
	opExchange  operation = "exchange"
	opRefresh   operation = "refresh"
	opCheck     operation = "check"
	opVerify    operation = "verify"
	opProfile   operation = "profile"
	opRevoke    operation = "revoke"
)

// isPublic reports whether the call carries no secret, and so may be redirected.
func (op operation) isPublic() bool { return op == opDiscover || op == opKeys }

type request struct {
	op            operation
	method, url   string
	authorization string
	contentType   string
	accept        string // if not only JSON
	body          string
}

const formType = "application/x-www-form-urlencoded"

func basicAuth(user, password string) string {
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(user+":"+password))
}

// call sends req, has read judge the reply, and reports the outcome as an
// event. All of the package's traffic goes through it.
func (p *Provider) call(ctx context.Context, req request, read func(reply) *Error) error {
	start := time.Now()
	r, failure := p.send(ctx, req)
	if failure == nil {
		failure = read(r)
	}
	e := event.Event{Kind: event.ProviderCall, Reason: string(req.op), Provider: p.Name(), Duration: time.Since(start)}
	var err error
	if failure != nil {
		failure.detail += p.clientAdvice(req.op, failure)
		err = p.fail(ctx, req.op, failure)
		// Neither a refusal nor a caller that left is the provider's failure.
		if !failure.Dead && !errors.Is(failure, context.Canceled) {
			e.Err = err
		}
	}
	p.config.Events.Emit(ctx, e)
	return err
}

// fail signs a failure, and warns the operator if it is theirs to fix.
func (p *Provider) fail(ctx context.Context, op operation, failure *Error) error {
	failure.provider, failure.op = p.Name(), op
	if failure.isOurFault() {
		p.config.Events.Emit(ctx, event.Event{Kind: event.Warning, Reason: failure.Reason, Provider: p.Name(), Err: failure})
	}
	return failure
}

func (p *Provider) send(ctx context.Context, req request) (reply, *Error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	out, err := http.NewRequestWithContext(ctx, req.method, req.url, strings.NewReader(req.body))
	if err != nil {
		return reply{}, misconfigured("the endpoint's URL is malformed")
	}
	if req.body != "" {
		out.GetBody = nil // without it, net/http cannot send the body twice
		out.Header.Set("Content-Type", req.contentType)
	}
	if req.authorization != "" {
		out.Header.Set("Authorization", req.authorization)
	}
	out.Header.Set("Accept", cmp.Or(req.accept, "application/json"))
	out.Header.Set("User-Agent", "coatcheck")

	client := http.Client{
		Transport: p.config.HTTPClient.Transport,
		Timeout:   p.config.HTTPClient.Timeout,
		CheckRedirect: func(next *http.Request, via []*http.Request) error {
			if req.op.isPublic() && len(via) <= maxRedirects && isSafeURL(next.URL) {
				return nil
			}
			return http.ErrUseLastResponse
		},
	}
	sent := time.Now()
	resp, err := client.Do(out)
	if err != nil {
		return reply{}, networkFailure(err)
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxReplySize+1))
	if err != nil {
		return reply{}, networkFailure(err)
	}
	if len(body) > maxReplySize {
		return reply{}, badReply("the reply is over 1 MiB")
	}
	return reply{status: resp.StatusCode, header: resp.Header, body: body, sent: sent}, nil
}

// networkFailure keeps only a cause that is known to be safe to show. net/http
// quotes the URL, which may hold a token, and the bytes of a malformed reply.
func networkFailure(err error) *Error {
	because := func(cause error, advice string) *Error {
		return &Error{Reason: reasonNetwork, detail: cause.Error() + advice, cause: cause}
	}
	for _, cause := range []error{context.Canceled, context.DeadlineExceeded} {
		if errors.Is(err, cause) {
			return because(cause, "")
		}
	}
	if cause, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return because(cause, "; if the provider has a private CA, add it to the trusted ones")
	}
	if cause, ok := errors.AsType[*net.OpError](err); ok {
		return because(cause, "")
	}
	return &Error{Reason: reasonNetwork, detail: "the connection ended without a whole HTTP reply"}
}
