package gateway

import (
	"context"
	"io"
	"net/http"
	"time"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
)

// watch returns a context that ends with the request, or once that would no longer be admitted.
func (g *Gateway) watch(p *proxiedRequest) context.Context {
	if p.watched == nil {
		p.watched, p.stop = context.WithCancel(p.in.Context())
		go func(ctx context.Context, opened time.Time) {
			defer p.stop()
			for await(ctx, p.who) == nil {
				if !g.latest.Load().stillAdmits(ctx, p.in, p.visit, opened) {
					return
				}
			}
		}(p.watched, time.Now())
	}
	return p.watched
}

// await waits until the next question is due. It fails if ctx has ended, or the credential has.
func await(ctx context.Context, who *person) error {
	if who == nil {
		return record.Sleep(ctx, session.WatchInterval)
	}
	return who.Await(ctx)
}

// stillAdmits asks g, which has the rules of today, about a visit that was passed when it opened.
func (g *Gateway) stillAdmits(ctx context.Context, r *http.Request, was *visit, opened time.Time) bool {
	now := visit{Decision: g.decide(r), preflight: was.preflight}
	var who *person
	if was.who != nil {
		if g.Gate.Recheck(ctx, was.who.Principal) != nil {
			return false
		}
		who = g.person(was.who.Principal)
	}
	sameEntrance := !now.Door.MCP
	if was.call != nil {
		sameEntrance = was.call.IsFor(g.resources[now.Door]) && was.call.IsAcceptedBy(&g.settings.MCP)
	}
	if was.byPass {
		now.who = who
		sameEntrance = now.Door.MCP == was.Door.MCP && g.judgePass(r, &now, time.Now()) == nil
	}
	gainedTools := now.Door.Tools != nil && was.Door.Tools == nil // we do not read what such a stream carries
	return sameEntrance && !gainedTools && now.verdict(who, opened) == nil
}

// closeWhenRefused closes a stream when its watch ends, or the server stops.
func (g *Gateway) closeWhenRefused(p *proxiedRequest, stream io.Closer) {
	ctx := g.watch(p)
	unregister := context.AfterFunc(g.Draining, p.stop)
	context.AfterFunc(ctx, func() {
		unregister()
		_ = stream.Close()
	})
}
