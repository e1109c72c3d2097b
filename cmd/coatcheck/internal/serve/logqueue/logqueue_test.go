package logqueue

import (
	"fmt"
	"io"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestAStalledReaderBlocksNobody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const lineSize, extra = 1024, 300
		const fits = maxBytes / lineSize
		r, w := io.Pipe()
		q, dropped := New(w), 0
		q.OnDrop(func() { dropped++ })
		var kept strings.Builder
		for i := range fits + extra {
			line := fmt.Sprintf("%*d\n", lineSize-1, i)
			fmt.Fprint(q, line)
			if i < fits {
				kept.WriteString(line)
			}
		}
		if dropped != extra {
			t.Errorf("dropped %d", dropped)
		}
		go func() {
			q.Close()
			_ = w.Close()
		}()
		text, _ := io.ReadAll(r)
		rest, inOrder := strings.CutPrefix(string(text), kept.String())
		if !inOrder || strings.Count(rest, "\n") != 1 || !strings.Contains(rest, `"dropped":300}`) {
			t.Errorf("in order: %v, and then %.200q", inOrder, rest)
		}
	})
}

func TestCloseGivesUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, w := io.Pipe()
		defer r.Close()
		q, began := New(w), time.Now()
		fmt.Fprintln(q, "unread")
		q.Close()
		if waited := time.Since(began); waited != flushTimeout {
			t.Errorf("waited %v", waited)
		}
	})
}

func TestAccessLinesGoFirstAndThenTokensStop(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, w := io.Pipe()
		q := New(w)
		log := q.Logger(slog.LevelInfo)
		access, padding := slog.New(log.Handler().(Handler).Access), strings.Repeat("x", 1000)
		for range 2 * maxBytes / len(padding) {
			access.Info("request", "path", padding)
		}
		tokens := 0
		for ; q.Stalled() == nil && tokens < maxBytes/len(padding); tokens++ {
			log.Info("token_read", "user", padding)
		}
		log.Info("sign_out", "user", padding)
		go func() {
			q.Close()
			_ = w.Close()
		}()
		text, _ := io.ReadAll(r)
		if lines := strings.Count(string(text), "token_read"); tokens == 0 || lines != tokens || !strings.Contains(string(text), "sign_out") {
			t.Errorf("%d tokens have %d lines, or the logout has none", tokens, lines)
		}
		if err := q.Stalled(); err != nil {
			t.Errorf("once it is read: %v", err)
		}
	})
}

func TestAReaderThatHasGoneStopsTokens(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, w := io.Pipe()
		_ = r.Close()
		q := New(w)
		defer q.Close()
		fmt.Fprintln(q, "lost")
		synctest.Wait()
		if q.Stalled() == nil {
			t.Error("it is not stalled")
		}
	})
}
