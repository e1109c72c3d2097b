package simulation

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/internal/clock"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/store"
)

// weather is how the store and the provider behave for now.
type weather struct {
	// The shares of calls that go wrong, in percent.
	store, provider int
	storeDown       bool
	// A busy store or provider has a capacity, which the load passes.
	storeBusy, providerBusy bool
	// readOnly refuses writes. readOnlySoon becomes that when a crowd's token is spent.
	readOnly, readOnlySoon bool
}

func (now weather) overloaded() bool { return now.storeBusy || now.providerBusy || now.readOnly }

// latestWrite is how long after its caller gave up a write can still be applied.
const latestWrite = 10 * time.Second

var (
	errNetwork  = errors.New("the network failed")
	errReadOnly = errors.New("the store refuses writes")
)

// A link is a replica's unreliable way to the store and the provider.
type link struct {
	store store.Store
	from  *replica
	clock clock.Clock
}

func (w *world) forecast() (now weather) {
	w.with(func() { now = w.weather })
	return now
}

// travel takes up to d, and fails if the caller does not last as long.
func (l link) travel(ctx context.Context, d time.Duration) error {
	if err := record.Sleep(ctx, l.from.w.upTo(d)); err != nil {
		return err
	}
	if l.from.crashed.Load() {
		return errNetwork
	}
	return nil
}

func hang(ctx context.Context) error {
	<-ctx.Done()
	return ctx.Err()
}

// call passes one call to the store. The history gets what the store made of
// it, and any other answer that the caller got.
func (l link) call(ctx context.Context, what, group string, isWrite bool, do func(context.Context) error) error {
	w, sent := l.from.w, l.from.w.elapsed()
	log := func(result string) {
		w.with(func() {
			w.record(cmp.Or(w.owners[group], sessionOf(ctx).user()), "%s: store %s, sent at %v: %s", l.from.name, what, sent, result)
		})
	}
	err := l.carry(ctx, isWrite, func(ctx context.Context) error {
		err := do(ctx)
		log("the store answers " + outcome(err))
		return err
	})
	if err != nil && !errors.Is(err, store.ErrNotFound) && !errors.Is(err, store.ErrConflict) {
		log("the caller gets " + outcome(err))
	}
	return err
}

// carry applies the weather to a call. If it is a write, it may arrive late.
func (l link) carry(ctx context.Context, isWrite bool, do func(context.Context) error) error {
	w := l.from.w
	now := w.forecast()
	if err := l.travel(ctx, time.Duration(5+10*now.store)*time.Millisecond); err != nil {
		return err
	}
	if now.readOnly && isWrite {
		return errReadOnly
	}
	if now.storeBusy {
		if err := w.queueAtStore(ctx, isWrite, do); err != nil {
			return err
		}
	}
	fault := -1
	if now.storeDown {
		fault = w.pick(2)
	} else if w.chance(now.store) {
		fault = w.pick(4)
	}
	switch {
	case fault == 0:
		return errNetwork
	case fault == 1:
		return hang(ctx)
	case fault == 2:
		_ = do(ctx)
		return errNetwork
	case fault == 3 && isWrite:
		w.with(func() { w.counts["fault: late write"]++ })
		time.AfterFunc(w.upTo(latestWrite), func() { _ = do(context.WithoutCancel(ctx)) })
		return errNetwork
	}
	answer := do(ctx)
	if err := l.travel(ctx, time.Duration(5+10*now.store)*time.Millisecond); err != nil {
		return err
	}
	return answer
}

func (l link) Get(ctx context.Context, key store.Key) (r store.Record, err error) {
	err = l.call(ctx, fmt.Sprint("Get ", key), key.Group, false, func(ctx context.Context) (err error) {
		r, err = l.store.Get(ctx, key)
		return err
	})
	return r, err
}

func (l link) Put(ctx context.Context, r store.Record, prev store.Version) error {
	l.from.w.checkOpaque(r)
	if r.Key.Name == withBackup.String()+":epoch" {
		l.from.w.outdateBackups(r.Key.Group)
	}
	what := fmt.Sprintf("Put %v version %x over %x, kept until %v", r.Key, r.Version, prev, r.Expires.Sub(l.from.w.start).Round(time.Second))
	return l.call(ctx, what, r.Key.Group, true, func(ctx context.Context) error { return l.store.Put(ctx, r, prev) })
}

func (l link) Delete(ctx context.Context, key store.Key, version store.Version) error {
	what := fmt.Sprintf("Delete %v version %x", key, version)
	return l.call(ctx, what, key.Group, true, func(ctx context.Context) error { return l.store.Delete(ctx, key, version) })
}

func (l link) List(ctx context.Context, group, prefix string) iter.Seq2[store.Record, error] {
	return l.collect(ctx, "List "+group+" "+prefix, group, l.store.List(ctx, group, prefix))
}

func (l link) Scan(ctx context.Context) iter.Seq2[store.Record, error] {
	ctx, cancel := context.WithCancel(ctx)
	time.AfterFunc(5*time.Second, cancel) // as a client's own timeout would
	return l.collect(ctx, "Scan", "", l.store.Scan(ctx))
}

func (l link) collect(ctx context.Context, what, group string, records iter.Seq2[store.Record, error]) iter.Seq2[store.Record, error] {
	return func(yield func(store.Record, error) bool) {
		var all []store.Record
		err := l.call(ctx, what, group, false, func(context.Context) error {
			for r, err := range records {
				if all = append(all, r); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			all = []store.Record{{}}
		}
		// The store's own order is a map's, which no seed fixes.
		slices.SortFunc(all, func(a, b store.Record) int {
			return cmp.Or(cmp.Compare(a.Key.Group, b.Key.Group), cmp.Compare(a.Key.Name, b.Key.Name))
		})
		for _, r := range all {
			if !yield(r, err) {
				return
			}
		}
	}
}

// RoundTrip passes one request to the provider, and adds it to the history.
func (l link) RoundTrip(req *http.Request) (*http.Response, error) {
	w, sent := l.from.w, l.from.w.elapsed()
	var body []byte
	if req.Body != nil {
		body = must(io.ReadAll(req.Body))
	}
	req = req.Clone(req.Context())
	req.Body = io.NopCloser(bytes.NewReader(body))
	form := must(url.ParseQuery(string(body)))
	token := cmp.Or(form.Get("refresh_token"), form.Get("token"), strings.TrimPrefix(req.Header.Get("Authorization"), "Bearer "))
	if strings.HasPrefix(token, crowdPrefix) {
		return l.answerCrowd(req, token)
	}
	var s *session
	w.with(func() { s = cmp.Or(w.grants[token], sessionOf(req.Context())) })

	resp, err := l.carryToProvider(req, s, form.Get("refresh_token"))
	result := outcome(err)
	if err == nil {
		result = fmt.Sprint("status ", resp.StatusCode)
	}
	w.with(func() {
		w.record(s.user(), "%s: %v provider %s, sent at %v: the caller gets %s", l.from.name, s, req.URL.Path, sent, result)
	})
	return resp, err
}

// carryToProvider applies the weather to a request that is made for s.
func (l link) carryToProvider(req *http.Request, s *session, refreshToken string) (*http.Response, error) {
	w, ctx := l.from.w, req.Context()
	fault, latency := -1, 200*time.Millisecond
	if w.chance(w.forecast().provider) {
		fault, latency = w.pick(8), 15*time.Second // there and back may pass the 20 s that a call gets
	}
	if err := l.travel(ctx, latency); err != nil {
		return nil, err
	}
	switch fault {
	case 0:
		return nil, errNetwork
	case 1, 2:
		return &http.Response{StatusCode: [...]int{1: 429, 2: 502}[fault], Header: http.Header{}, Body: http.NoBody, Request: req}, nil
	}
	if !strings.HasSuffix(req.URL.Path, "/token") {
		return w.idp.Client().Transport.RoundTrip(req)
	}
	resp, err := l.askForToken(req, s, refreshToken)
	if err == nil {
		err = l.queueAtProvider(ctx, s, refreshToken)
	}
	if err == nil {
		err = l.travel(ctx, latency)
	}
	if err != nil || fault == 3 {
		w.with(func() { w.excuse(s, "fault: provider reply lost") })
		return nil, errNetwork
	}
	return resp, nil
}

// A tokenReply is what the provider answers.
type tokenReply struct {
	Access    string `json:"access_token,omitempty"`
	Refresh   string `json:"refresh_token,omitempty"`
	ID        string `json:"id_token,omitempty"`
	Type      string `json:"token_type,omitempty"`
	ExpiresIn int    `json:"expires_in,omitempty"`
	Error     string `json:"error,omitempty"`
}

// askForToken shows the model a request and its reply. For a code, sent is empty.
func (l link) askForToken(req *http.Request, s *session, sent string) (*http.Response, error) {
	w := l.from.w
	resp, err := w.idp.Client().Transport.RoundTrip(req.WithContext(context.WithoutCancel(req.Context())))
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	var reply tokenReply
	err = json.NewDecoder(resp.Body).Decode(&reply)
	w.with(func() {
		w.record(s.user(), "%s: %v provider takes %s, and answers %s", l.from.name, s, cmp.Or(sent, "a code"), cmp.Or(reply.Error, reply.Refresh))
		w.checkTokenRequest(s, l.from, sent, reply)
	})

	// Package provider adds expires_in to the system's clock. This makes it the replica's.
	reply.ExpiresIn += int(l.clock.Error.Seconds())
	resp.Body, resp.ContentLength = io.NopCloser(bytes.NewReader(must(json.Marshal(reply)))), -1
	return resp, err
}
