package httplimits

import (
	"io"
	"net/http"
	"sync"
	"time"
)

const (
	// uploadStall is how long an admitted request's body may make no progress.
	uploadStall = 5 * time.Minute
	// leftoverTimeout is how long the server may read a body that the handler did not want.
	leftoverTimeout = 5 * time.Second
)

// AllowUpload returns r's body, which may now take any time while it keeps
// coming. The handler must call finish before it returns.
func AllowUpload(w http.ResponseWriter, r *http.Request) (body io.ReadCloser, finish func()) {
	if r.ContentLength == 0 {
		return r.Body, func() {}
	}
	u := &upload{body: r.Body, control: http.NewResponseController(w)}
	u.allow(uploadStall)
	return io.NopCloser(u), u.finish // the server closes the real one
}

type upload struct {
	body    io.Reader
	control *http.ResponseController

	mu sync.Mutex
	// over is set when the body or the handler has ended. After that a deadline
	// would cut a long answer short, or fall on the connection's next request.
	over bool
}

func (u *upload) Read(p []byte) (int, error) {
	u.allow(uploadStall)
	n, err := u.body.Read(p)
	if err != nil {
		u.mu.Lock()
		defer u.mu.Unlock()
		u.over = true
	}
	return n, err
}

func (u *upload) allow(d time.Duration) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.setDeadline(d)
}

func (u *upload) finish() {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.setDeadline(leftoverTimeout)
	u.over = true
}

func (u *upload) setDeadline(d time.Duration) {
	if !u.over {
		_ = u.control.SetReadDeadline(time.Now().Add(d)) // if it fails, the earlier deadline stands
	}
}
