package mcp

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/mcp/jsonrpc"
)

func TestLargeBodiesShareTheirRoom(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newRoom(jsonrpc.MaxSize)
		want := func(size int, statesLength bool, wantErr error) int64 {
			t.Helper()
			r := httptest.NewRequestWithContext(context.Background(), http.MethodPost, "/", strings.NewReader(strings.Repeat("x", size)))
			if !statesLength {
				r.ContentLength = -1
			}
			body, took, err := m.hold(r, "ada")
			isWhole := err != nil || len(body) == size
			if !errors.Is(err, wantErr) || !isWhole {
				t.Errorf("of %d bytes it held %d: %v", size, len(body), err)
			}
			return took
		}
		took := want(jsonrpc.MaxSize, true, nil)
		for _, statesLength := range []bool{true, false} {
			want(smallBody, statesLength, nil)
			want(smallBody+1, statesLength, errNoRoom)
		}
		m.giveBack(took)
		m.giveBack(want(jsonrpc.MaxSize, false, nil))
		m.giveBack(want(jsonrpc.MaxSize+1, false, errTooLarge))
		if !m.bytes.TryAcquire(jsonrpc.MaxSize) {
			t.Error("some room was not given back")
		}
	})
}
