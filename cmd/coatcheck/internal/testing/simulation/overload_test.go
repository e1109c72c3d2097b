package simulation

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync"
	"time"

	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/secret"
	"github.com/coatcheck/coatcheck/store"
)

// The seventh promise: overload sheds requests, and loses nothing. In these
// weathers nothing fails at random, so no loss has an excuse but a crash.

const (
	// A busy store serves 8 calls a second, and one device's tabs make about 30 at once.
	busyStoreGap = 125 * time.Millisecond
	busyTabs     = 10
	// A busy provider serves 5 calls a second. The crowd is more than it clears in a call's 20 s.
	busyProviderGap = 200 * time.Millisecond
	crowdSize       = 120

	crowdPrefix = "crowd-"
)

// A server has a capacity. It works in order of arrival, and finishes what it
// has queued though the caller has left.
type server struct{ free time.Time }

// enqueue returns how long a call takes. It needs the world's lock.
func (s *server) enqueue(gap time.Duration) time.Duration {
	took := max(time.Until(s.free), 0) + gap
	s.free = time.Now().Add(took)
	return took
}

// queueAtStore waits for a busy store. If the caller leaves first, a write is applied all the same.
func (w *world) queueAtStore(ctx context.Context, isWrite bool, do func(context.Context) error) error {
	var took time.Duration
	w.with(func() {
		if time.Until(w.storeServer.free) < latestWrite/2 {
			took = w.storeServer.enqueue(busyStoreGap)
		}
	})
	if took == 0 {
		return errNetwork // its backlog is full
	}
	turn := time.Now().Add(took)
	err := record.Sleep(ctx, took)
	if err != nil && isWrite {
		time.AfterFunc(time.Until(turn), func() { _ = do(context.WithoutCancel(ctx)) })
	}
	return err
}

// queueAtProvider holds back the reply of a busy provider, which has spent the token by now.
func (l link) queueAtProvider(ctx context.Context, s *session, refreshToken string) error {
	w := l.from.w
	var took time.Duration
	w.with(func() {
		if w.weather.providerBusy {
			took = w.providerServer.enqueue(busyProviderGap)
		}
	})
	err := record.Sleep(ctx, took)
	if took > 0 && refreshToken != "" && errors.Is(err, context.DeadlineExceeded) {
		w.with(func() { w.broken(7, s, "lost the answer to "+refreshToken+" in the provider's queue") })
	}
	return err
}

// A crowd is users of the vault, whose connections are all due. They are
// cheaper than devices, and share each replica's provider with them.
type crowd struct {
	w     *world
	users []string
	// replicas are those that it has asked. If one crashes, grants may be lost.
	replicas []*replica
}

// gather stores a crowd's connections through r.
func (w *world) gather(r *replica, size int) *crowd {
	c := &crowd{w: w, replicas: []*replica{r}}
	for range size {
		var user string
		w.with(func() {
			w.counts["crowd member"]++
			user = fmt.Sprint(crowdPrefix, w.counts["crowd member"])
			w.owners[record.UserGroup("", user)] = user
		})
		if r.vault.Put(context.Background(), user, "idp", connection.Grant{Token: oauth.Token{Refresh: secret.String(user)}}) == nil {
			c.users = append(c.users, user)
		}
	}
	return c
}

func (c *crowd) crashed() bool {
	for _, r := range c.replicas {
		if r.crashed.Load() {
			return true
		}
	}
	return false
}

// ask has each user ask r for a token, and come back when told to, until they have it.
func (c *crowd) ask(r *replica, patience time.Duration) {
	w, giveUp := c.w, time.Now().Add(patience)
	var users sync.WaitGroup
	for _, user := range c.users {
		users.Go(func() {
			time.Sleep(w.upTo(time.Second))
			g, err := r.vault.Token(context.Background(), user, "idp")
			for errors.Is(err, connection.ErrUnavailable) && time.Now().Before(giveUp) && !c.crashed() {
				time.Sleep(record.RetryAfter(err))
				g, err = r.vault.Token(context.Background(), user, "idp")
			}
			w.with(func() {
				w.counts["check: the crowd keeps its grants"]++
				if !c.crashed() && g.Token.Access.Reveal() != "access-"+user {
					w.broken(7, nil, fmt.Sprintf("has no token for %s: %v", user, err))
				}
			})
		})
	}
	users.Wait()
}

// disperse removes the crowd's records, which would slow each scan.
func (c *crowd) disperse() {
	for _, user := range c.users {
		key := store.Key{Group: record.UserGroup("", user), Name: "session:t:idp"}
		_ = c.w.store.Delete(context.Background(), key, store.NoVersion)
	}
}

// answerCrowd is the provider for a crowd. Each user's name is a refresh token that works once.
func (l link) answerCrowd(req *http.Request, user string) (*http.Response, error) {
	w := l.from.w
	if err := l.travel(req.Context(), 20*time.Millisecond); err != nil {
		return nil, err
	}
	reply := tokenReply{Access: "access-" + user, Refresh: "refresh-" + user, ExpiresIn: 3600}
	status := http.StatusOK
	w.with(func() {
		w.record(user, "%s: provider takes %s", l.from.name, user)
		if first := w.spentBy[user]; first != nil {
			reply, status = tokenReply{Error: "invalid_grant"}, http.StatusBadRequest
			if !first.crashed.Load() {
				w.broken(7, nil, "sent the refresh token of "+user+" again")
			}
		}
		w.spentBy[user] = l.from
		if w.weather.readOnlySoon {
			w.weather = weather{readOnly: true}
			w.note("weather: the store only reads", nil)
		}
	})
	if err := l.queueAtProvider(req.Context(), nil, user); err != nil {
		return nil, err
	}
	body := io.NopCloser(bytes.NewReader(must(json.Marshal(reply))))
	return &http.Response{StatusCode: status, Header: http.Header{}, Body: body, Request: req}, nil
}

// stampede sends one replica a crowd that is too much for the provider.
func (w *world) stampede() {
	w.setWeather("calm", weather{}, 20*time.Second) // calls from rough weather end
	r := w.anyReplica()
	defer r.requests.Done()
	c := w.gather(r, crowdSize)
	defer c.disperse()
	w.setWeather("busy provider", weather{providerBusy: true}, 0)
	c.ask(r, 2*time.Minute)
}

// refuseWrites has the store stop taking writes while one replica holds an
// answer and another watches its lease. Writes come back just as the watcher's
// patience would end, if that time counted.
func (w *world) refuseWrites() {
	w.setWeather("calm", weather{}, 20*time.Second)
	holder, watcher := w.anyReplica(), w.anyReplica()
	defer holder.requests.Done()
	defer watcher.requests.Done()
	c := w.gather(holder, 1)
	defer c.disperse()
	c.replicas = append(c.replicas, watcher)
	w.setWeather("calm", weather{readOnlySoon: true}, 0)

	var asking sync.WaitGroup
	defer asking.Wait()
	asking.Go(func() { c.ask(holder, 10*time.Minute) })
	lead, watched := 2*time.Second, 30*time.Second
	if w.chance(10) {
		lead, watched = 6*time.Minute+time.Second, 3*time.Second // an old lease, by any clock
	}
	time.Sleep(lead)
	asking.Go(func() { c.ask(watcher, 2*time.Minute) })
	time.Sleep(watched + w.upTo(time.Second))
	w.setWeather("calm", weather{}, 10*time.Second)
}
