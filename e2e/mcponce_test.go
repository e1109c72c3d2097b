package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

func TestOneApprovalIsOneCallOverTwoReplicas(t *testing.T) {
	t.Parallel()
	var reached atomic.Int64
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		reached.Add(1)
		fmt.Fprint(w, `{"jsonrpc":"2.0","id":1,"result":{"content":[{"type":"text","text":"it is deleted"}]}}`)
	}))
	defer server.Close()
	d := newDeployment(t, time.Hour)
	d.configure(`routes: [{path: /mcp, upstream: "` + server.URL + `", mcp: true, tools: {delete_repo: {confirm: true}}}]`)
	store := testserver.Redis(t).Proxy()
	d.useStore(store.URL)
	d.start(2)
	c := d.registerClient("Agent", "http://127.0.0.1/callback")
	bearer := c.redeem(d.approveWithoutBrowser(c.authorization(d.URL+"/mcp"), c.redirect))
	cookie := d.signIn("alice")
	call := func(r *replica) string {
		const body = `{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"delete_repo","arguments":{"repo":"a"}}}`
		return d.guest.Do(http.MethodPost, r.URL+"/mcp", body, bearer, "Content-Type: application/json").Body
	}

	// With Redis so far away, both replicas read the approval before either has spent it.
	store.Delay(20 * time.Millisecond)
	for round := range 5 {
		_, id, _ := strings.Cut(linkToApprove.FindString(call(d.replica(round))), "id=")
		answer := url.Values{"id": {id}, "decision": {"allow"}}.Encode()
		d.guest.Post(d.replica(round+1).URL+"/auth/mcp/approve", answer, cookie, "Origin: "+d.URL).Want(http.StatusSeeOther)

		var answers [10]string
		var calls sync.WaitGroup
		for i := range answers {
			calls.Go(func() { answers[i] = call(d.replica(i)) })
		}
		calls.Wait()
		all := strings.Join(answers[:], "\n")
		results, links := strings.Count(all, "it is deleted"), len(linkToApprove.FindAllString(all, -1))
		if got := reached.Swap(0); got != 1 || results != 1 || links != len(answers)-1 {
			t.Fatalf("after approval %d the server got %d calls, and the client got:\n%s", round+1, got, all)
		}
	}
}
