package gateway

import (
	"net/http"
	"slices"

	"github.com/coatcheck/coatcheck/internal/middleware"
	"github.com/coatcheck/coatcheck/internal/web/cors"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// errorRoute is where a front proxy gets our page for a request that it could not serve.
// nginx needs it for each refusal too, since it drops the body of the check's answer.
//
// Browsers can reach it and say what they like. So it never lets a request pass, and asks for no token.
const errorRoute = "/error"

// serveErrorPage is asked as the check is, and with the failure in the parameter "status".
func (g *Gateway) serveErrorPage(w http.ResponseWriter, r *http.Request, v *visit) {
	v.own = g.settings.Prefix + errorRoute
	status := r.URL.Query().Get("status")
	if status == "401" || status == "403" {
		// Only judging it again finds the words. If it passes by now, it is worth another try.
		g.judgeCheck(w, r, v, func(w http.ResponseWriter, r *http.Request, v *visit) {
			g.ErrorPage(w, asSent(r, v.check), http.StatusServiceUnavailable, nil)
		})
		return
	}
	// These ask nothing of the store, which may be what is down.
	_ = g.decideCheck(r, v) // with no address, the page only lacks a way back
	if v.Door != nil && v.Door.MCP {
		cors.Share(w.Header(), cors.AnyOrigin, "Retry-After")
	}
	r = asSent(r, v.check)
	switch status {
	case "502":
		badGateway(w, r, true)
	case "503":
		g.ErrorPage(w, r, http.StatusServiceUnavailable, nil)
	default:
		pages.Status(http.StatusNotFound).Refuse(w, r, http.StatusNotFound)
	}
}

// asSent returns r with the browser's method, if that was an unsafe one. A front proxy asks with GET.
func asSent(r *http.Request, q *question) *http.Request {
	i := slices.IndexFunc(q.methods, func(method string) bool { return method != "" && !middleware.IsSafe(method) })
	if i < 0 {
		return r
	}
	sent := *r
	sent.Method = q.methods[i]
	return &sent
}

// badGateway says that the app gave no answer. It invites no second try of what the app may have carried out.
func badGateway(w http.ResponseWriter, r *http.Request, mayHaveArrived bool) {
	m := pages.Status(http.StatusBadGateway)
	if mayHaveArrived && !middleware.IsSafe(r.Method) {
		m.Text = "The app gave no answer, but it may have carried out your request. Check whether it did before you send it again."
		m.Links = []pages.Link{{Text: "Back to the page"}} // which is the one that the form was on
	}
	m.Refuse(w, r, http.StatusBadGateway)
}
