package simulation

import (
	"context"
	"time"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/store"
)

// setWeather changes the weather, and waits for d.
func (w *world) setWeather(name string, next weather, d time.Duration) {
	w.with(func() {
		w.weather = next
		w.note("weather: "+name, nil)
	})
	time.Sleep(d)
}

// storms changes the weather, and leaves it calm.
func (w *world) storms() {
	for w.running() {
		switch n := w.pick(24); {
		case n == 0:
			// A lease this old is taken over in 3 s, which its holder needs the store for.
			w.setWeather("long outage", weather{storeDown: true}, 5*time.Minute+w.upTo(time.Minute))
			w.setWeather("calm", weather{}, 10*time.Second)
		case n < 4:
			w.setWeather("outage", weather{storeDown: true}, w.upTo(45*time.Second))
			w.setWeather("calm", weather{}, 10*time.Second)
		case n < 8:
			w.setWeather("calm", weather{}, w.upTo(2*time.Minute))
		case n == 8:
			w.stampede()
		case n == 9:
			w.setWeather("busy store", weather{storeBusy: true}, w.upTo(time.Minute))
			w.setWeather("calm", weather{}, 10*time.Second)
		case n < 12:
			w.refuseWrites()
		default:
			w.setWeather("rough", weather{store: w.pick(25), provider: w.pick(50)}, w.upTo(2*time.Minute))
		}
	}
	w.setWeather("calm", weather{}, 0)
}

func (w *world) accidents() {
	for ; w.running(); time.Sleep(w.upTo(time.Minute)) {
		[]func(){w.crash, w.evict, w.misconfigure}[w.pick(3)]()
	}
}

// crash prefers a replica in the middle of a refresh.
func (w *world) crash() {
	i := w.pick(len(w.replicas))
	for range 200 {
		holding := false
		w.with(func() {
			for _, s := range w.sessions {
				holding = holding || s.holder == w.replicas[i] && time.Since(s.issuedAt) < time.Second
			}
		})
		if holding {
			break
		}
		time.Sleep(300 * time.Millisecond)
	}
	w.crashAt(i)
}

func (w *world) crashAt(i int) {
	old := w.replace(i)
	w.with(func() {
		old.crashed.Store(true)
		w.note("fault: crash", nil)
		for _, s := range w.sessions {
			if s.holder == old {
				w.excuse(s, "limit: crashed with a rotated token")
			}
		}
	})
	old.stop()
}

// evict loses the record of a live session that has a backup.
func (w *world) evict() {
	w.with(func() {
		for _, s := range w.sessions {
			if s.account.app == withBackup && s.id != "" && !s.excused && w.random.IntN(2) == 0 {
				key := store.Key{Group: record.UserGroup("", s.account.user), Name: "backup:s:" + s.id}
				_ = w.store.Delete(context.Background(), key, store.NoVersion)
				s.evictions++
				clear(s.counted)
				w.note("fault: eviction", s)
			}
		}
	})
}

// misconfigure shows each live session to a replica with a wrong key.
func (w *world) misconfigure() {
	r := w.newReplica(1, wrongKey)
	w.with(func() {
		for _, s := range w.sessions {
			if s.signedIn && !s.excused {
				b := s.browser.Copy()
				r.requests.Add(1)
				w.background.Go(func() { w.send(s, r, b, nil) })
			}
		}
	})
	r.stop()
}

// operator retires the old key, by the book.
func (w *world) operator() {
	time.Sleep(w.upTo(duration / 2))
	w.deploy(oldKey + "," + newKey)
	w.deploy(newKey + "," + oldKey)
	allSealWithNew := time.Now()

	r := w.newReplica(1, newKey+","+oldKey)
	defer r.stop()
	for record.NewTable(r.link, r.keys, "", r.link.clock, nil).Reseal(context.Background(), func(error) {}) != nil {
		time.Sleep(5 * time.Second)
	}
	w.with(func() {
		// The book also says to keep a key for as long as the cookies that it sealed.
		for _, s := range w.sessions {
			if s.began.Before(allSealWithNew) {
				s.staleBackup = true
				s.excused = s.excused || s.account.app == inCookie
			}
		}
		w.note("operator: key dropped", nil)
	})
	w.deploy(newKey)
}

// deploy restarts the replicas with new keys, one by one.
func (w *world) deploy(keys string) {
	w.with(func() {
		w.keys = keys
		w.note("operator: deploy", nil)
	})
	for i := range w.replicas {
		w.replace(i).stop()
		time.Sleep(latestWrite + w.upTo(30*time.Second))
	}
}

// alarms now and then has an operator sign everyone out of one app, and try again until that is acknowledged.
func (w *world) alarms() {
	for time.Sleep(time.Second + w.upTo(duration)); w.running(); time.Sleep(w.upTo(duration)) {
		for a := app(w.pick(int(apps))); w.running() && !w.revokeEveryone(a); {
			time.Sleep(w.upTo(30 * time.Second))
		}
	}
}

func (w *world) revokeEveryone(a app) (acknowledged bool) {
	var dones []func(bool)
	w.with(func() {
		w.note("operator: revoke everyone in "+a.String(), nil)
		for _, one := range w.accounts {
			if one.app == a {
				dones = append(dones, w.revoking(one, func(*session) bool { return true }))
			}
		}
	})
	r := w.anyReplica()
	err := r.sessions[a].RevokeEveryone(context.Background())
	r.requests.Done()
	if err != nil {
		time.Sleep(time.Second) // replicas may go on issuing the old generation for that long
	}
	w.with(func() {
		for _, done := range dones {
			done(err == nil)
		}
		if err == nil {
			w.note("operator: everyone is out of "+a.String(), nil)
		}
	})
	return err == nil
}
