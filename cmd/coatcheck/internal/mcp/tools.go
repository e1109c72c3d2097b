package mcp

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/mcp/jsonrpc"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/policy"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// An Exchange is what an admitted call says, and what comes of it. Its user calls
// [Exchange.Screen], [Exchange.Send], [Exchange.Review] if the server answers, and always [Exchange.End].
type Exchange struct {
	call  *Call
	route *policy.Route
	who   *policy.Person
	began time.Time
	// body is nil unless we hold all of it. took is its share of bodyRoom.
	body []byte
	took int64
	// mayList is whether the answer may have a list of tools.
	mayList bool

	// tools get a line each in the record. Outcome is "" if the server's answer is to tell.
	tools   []string
	outcome string
	// why is the cause of an outcome that has several.
	why error
	// readsOnlyStream is whether the client uses the older transport. Then reply is what we have to tell it there, if anything.
	readsOnlyStream bool
	reply           *jsonrpc.Reply
	answer          *answerStart
}

// Exchange begins that of the call, which who has made.
func (c *Call) Exchange(who *policy.Person) *Exchange {
	return &Exchange{call: c, route: c.Resource.route, who: who, began: time.Now()}
}

// Screen reports whether r may go to the server, and otherwise answers it.
func (x *Exchange) Screen(w http.ResponseWriter, r *http.Request) bool {
	isRead := r.Method == http.MethodGet || r.Method == http.MethodDelete
	pass := x.call.Principal.Pass()
	passNamesTools := pass != nil && pass.Tools != nil
	if x.call.mayOpenOlderTransport(r) {
		r.Header.Set("Accept-Encoding", "identity") // its stream names an address that we must seal
	}
	switch {
	case x.route.Tools == nil && !passNamesTools:
		x.glance(r)
		return true
	case r.Header["Upgrade"] != nil, !isRead && r.Method != http.MethodPost, isRead && r.ContentLength != 0:
		w.Header().Set("Allow", "GET, POST, DELETE")
		x.refuse(w, http.StatusMethodNotAllowed, jsonrpc.Message{}, errors.New("this server takes POST, and GET and DELETE with no body and no upgrade"))
		return false
	case isRead:
		x.expectList(r) // a stream can resume an answer, and the older transport sends all on one
		return true
	default:
		x.readsOnlyStream = isOlderTransport(r)
		return x.screenMessage(w, r) || x.sendsReply(w, r)
	}
}

// sendsReply reports whether r is to go on all the same, with our reply in place of its message.
func (x *Exchange) sendsReply(w http.ResponseWriter, r *http.Request) bool {
	if x.reply == nil {
		return false
	}
	var err error
	if x.body, err = x.call.pingFor(*x.reply); err != nil {
		x.call.Refuse(w, r, err)
	}
	return err == nil
}

// glance notes which tools a request calls on a route with no rules, and refuses nothing.
func (x *Exchange) glance(r *http.Request) {
	if r.ContentLength == 0 || r.Method != http.MethodPost {
		return
	}
	body, err := x.hold(r)
	isKnown := false
	if err == nil {
		x.tools, isKnown = jsonrpc.ToolsCalled(body)
		x.body = body
	} else {
		r.Body = io.NopCloser(io.MultiReader(bytes.NewReader(body), r.Body))
	}
	if !isKnown {
		x.tools, x.outcome = []string{""}, outcomeUnread
	}
}

func (x *Exchange) hold(r *http.Request) (body []byte, err error) {
	body, x.took, err = bodyRoom.hold(r, x.call.Principal.User())
	return body, err
}

func (x *Exchange) screenMessage(w http.ResponseWriter, r *http.Request) bool {
	var m jsonrpc.Message
	if err := jsonrpc.CheckMedia(r.Header); err != nil {
		x.refuse(w, http.StatusUnsupportedMediaType, m, err)
		return false
	}
	body, err := x.hold(r)
	if err == nil {
		m, err = jsonrpc.Read(body)
	}
	if err == nil {
		err = m.CheckMirrors(r.Header)
	}
	switch {
	case errors.Is(err, record.ErrUnavailable):
		x.call.Refuse(w, r, err)
		return false
	case errors.Is(err, errTooLarge):
		x.refuse(w, http.StatusRequestEntityTooLarge, m, err)
		return false
	case err != nil:
		x.refuse(w, http.StatusBadRequest, m, err)
		return false
	case m.Method == jsonrpc.ListTools:
		x.expectList(r)
	case m.Method == jsonrpc.CallTool && !x.screenCall(w, r, &m):
		return false
	case x.call.once:
		body = m.WithoutVisit()
	}
	x.body = body
	return true
}

func (x *Exchange) screenCall(w http.ResponseWriter, r *http.Request, m *jsonrpc.Message) bool {
	x.tools = []string{m.Tool}
	if err := x.call.server.config.Services.AuditLog.Stalled(); err != nil {
		x.deny(w, r, err)
		return false
	}
	verdict := x.judge(m.Tool)
	switch {
	case verdict.Refused:
		x.answerWith(w, outcomeDenied, m.Failure("You may not call the tool "+m.Tool+" on this server."))
		return false
	case verdict.Confirm, policy.IsTooOld(x.call.Principal.AuthTime(), verdict.MaxAge, x.began):
		x.call.once = x.spendApproval(w, r, m, verdict.MaxAge)
		return x.call.once
	default:
		return true
	}
}

func (x *Exchange) judge(tool string) policy.ToolVerdict {
	verdict := x.route.JudgeTool(tool, x.who)
	mayNeedApproval := verdict.Confirm || verdict.MaxAge != 0
	cannotApprove := mayNeedApproval && x.who.FromApp // an app's own user has no page here
	verdict.Refused = verdict.Refused || cannotApprove || !policy.PassAllowsTool(x.call.Principal.Pass(), tool)
	return verdict
}

// deny answers a call that cannot be sent because of err, which is no rule's doing.
func (x *Exchange) deny(w http.ResponseWriter, r *http.Request, err error) {
	x.outcome, x.why = outcomeDenied, err
	x.call.Refuse(w, r, err)
}

func (x *Exchange) answerWith(w http.ResponseWriter, outcome string, reply jsonrpc.Reply) {
	x.outcome = outcome
	if x.readsOnlyStream {
		x.reply = &reply
		return
	}
	pages.JSON(w, http.StatusOK, reply) // at any other status, some clients end their session, and the model learns nothing
}

// refuse answers what we have not understood.
func (x *Exchange) refuse(w http.ResponseWriter, status int, m jsonrpc.Message, err error) {
	refusal, ok := errors.AsType[*jsonrpc.Error](err)
	if !ok {
		refusal = &jsonrpc.Error{Code: jsonrpc.InvalidRequest, Message: err.Error()}
	}
	x.tools, x.outcome, x.why = []string{m.Tool}, outcomeInvalid, refusal
	// Servers answer so to a client that tries an extension. On the older transport, any other status hangs Python's client.
	expectsReply := refusal.Code == jsonrpc.MethodNotFound || x.readsOnlyStream
	switch fault := m.ArgumentsFault(); {
	case fault != "":
		x.answerWith(w, outcomeInvalid, m.Failure("This call was not made, since servers would read its arguments in different ways: "+fault))
	case expectsReply && m.ID != nil:
		x.answerWith(w, outcomeInvalid, m.Refusal(refusal))
	default:
		pages.JSON(w, status, m.Refusal(refusal))
	}
}

func (x *Exchange) expectList(r *http.Request) {
	x.mayList = true
	r.Header.Set("Accept-Encoding", "identity")
	r.Header.Del("Range")
}

// Review sees the server's answer before the client does. With an error, the client must not get it.
// MapBack has an address that the server names lead through us.
func (x *Exchange) Review(res *http.Response, mapBack func(string) string) error {
	if x.call.mayOpenOlderTransport(res.Request) {
		jsonrpc.EditEvents(res, func(name string, data []byte) ([]byte, error) { return x.call.editOlderStream(name, data, mapBack) })
	}
	if x.mayList {
		return jsonrpc.Filter(res, func(tool string) bool { return !x.judge(tool).Refused })
	}
	if x.tools != nil && res.StatusCode/100 == 2 {
		x.answer = &answerStart{ReadCloser: res.Body, isStream: jsonrpc.IsStream(res.Header)}
		res.Body = x.answer
	}
	return nil
}
