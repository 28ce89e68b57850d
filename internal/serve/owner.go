package serve

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"tailor/flow"
	"tailor/internal/bus"
	"tailor/internal/device"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/pipeline"
	"tailor/internal/recovery"
	"tailor/internal/shadow"
	"tailor/internal/wait"
	"tailor/profiles"
)

// dumpPatience is how long a request for the table waits for a busy switch.
const dumpPatience = 25 * time.Second

// An owner is what lasts of one switch from worker to worker: its settings, its
// listener, and what others may ask about it.
type owner struct {
	server   *Server
	name     string
	address  string
	arrival  *ofconn.Arrival // nil unless the switch came by way of --accept
	welcomed atomic.Bool
	config   pipeline.Config
	endpoint device.Endpoint
	log      zerolog.Logger
	metrics  *metrics

	storeFault fault // of the committer

	progress struct{ queued, committed atomic.Uint64 }
	// resting is the table while no worker runs on it; a running one is asked
	// through dumps.
	resting atomic.Pointer[recovery.Checkpoint]
	dumps   chan chan *recovery.Checkpoint
	// The worker takes reads between two messages, and handovers when no reload is open.
	reads, handovers chan request

	// What one worker leaves the next.
	recalled *recalled
	panics   panics
	shadowed bool // a worker has had a shadow

	mu       sync.Mutex
	state    bus.Status
	profile  *profiles.Profile // nil until the switch has been met
	findings map[shadow.Kind]string
}

// newOwner needs the server's lock.
func (s *Server) newOwner(name, address string, config pipeline.Config, endpoint device.Endpoint) *owner {
	return &owner{
		server: s, name: name, address: address, config: config, endpoint: endpoint,
		dumps: make(chan chan *recovery.Checkpoint), reads: make(chan request), handovers: make(chan request),
		log: s.log.With().Str("switch", name).Logger(), metrics: s.meter.forSwitch(name, config.Observe),
		state: bus.Status{Name: name, Owner: s.name, Connection: bus.Unserved, Backend: address, Scheme: config.SchemeName()},
	}
}

// serve runs workers until working ends. The last one drains, unless life ends too.
func (o *owner) serve(life, working context.Context, generation uint64) {
	o.setConnection(bus.Connecting)
	defer o.setConnection(bus.Unserved)
	defer o.resting.Store(nil)
	stop, err := o.server.store.Answer(o.name, bus.Answers{Status: o.report, Dump: o.dump, View: o.view, Release: o.release})
	if err != nil {
		o.warn(err)
		return
	}
	defer stop()
	for backoff := new(wait.Backoff); working.Err() == nil; {
		began := time.Now()
		err := o.work(life, working, generation)
		o.setConnection(bus.Connecting)
		if !errors.Is(err, context.Canceled) && !errors.Is(err, errReleaseUndone) {
			o.warn(err)
		}
		if errors.Is(err, device.ErrFenced) {
			return // the server learns from the roster whether the switch is still ours
		}
		if time.Since(began) > time.Second {
			backoff = new(wait.Backoff)
		}
		_ = backoff.Wait(working) // the loop asks working itself
	}
}

// warn logs a problem of the switch as a whole, unless it is just the last
// one again, and keeps it for the status.
func (o *owner) warn(err error) {
	if err != nil && o.noteError(err.Error()) {
		o.log.Warn().Err(err).Send()
	}
}

func (o *owner) noteError(text string) (fresh bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	fresh = text != o.state.LastError || time.Since(o.state.LastErrorAt) > time.Minute
	o.state.LastError, o.state.LastErrorAt = text, time.Now()
	return fresh
}

func (o *owner) update(change func(*bus.Status)) {
	o.mu.Lock()
	defer o.mu.Unlock()
	change(&o.state)
}

func (o *owner) setConnection(state string) {
	o.update(func(s *bus.Status) { s.Connection = state })
}

// noteProfile keeps the profile that is in use, and the size of the tables for which that gives none.
func (o *owner) noteProfile(p *profiles.Profile, capacity int) {
	o.update(func(s *bus.Status) { o.profile, s.Profile, s.Capacity = p, p.Name, capacity })
}

// noteTable keeps the tables' sizes for the status.
func (o *owner) noteTable(t *flow.Table) {
	o.update(func(s *bus.Status) {
		s.Rules = t.Len()
		for i := range s.Tables {
			s.Tables[i].Rules = 0
		}
		for table, left := uint8(0), t.Len(); left > 0; table++ {
			n := t.Occupancy(table)
			if n == 0 {
				continue
			}
			i, listed := slices.BinarySearchFunc(s.Tables, table, func(t bus.TableStatus, id uint8) int { return cmp.Compare(t.Table, id) })
			if !listed {
				s.Tables = slices.Insert(s.Tables, i, bus.TableStatus{Table: table})
			}
			s.Tables[i].Rules, left = n, left-n
		}
	})
}

func (o *owner) status() bus.Status {
	o.mu.Lock()
	defer o.mu.Unlock()
	s := o.state
	s.Tables = slices.Clone(s.Tables)
	for i := range s.Tables {
		t := &s.Tables[i]
		if o.profile != nil {
			t.Capacity = o.profile.CapacityOf(t.Table, s.Capacity)
		}
		if t.Capacity > 0 {
			t.Occupancy = float64(t.Rules) / float64(t.Capacity)
		}
		s.Occupancy = max(s.Occupancy, t.Occupancy)
	}
	s.Observed = o.observed()
	s.Position = o.progress.committed.Load()
	s.Lag = max(o.progress.queued.Load(), s.Position) - s.Position
	return s
}

// report is the status, with what is wrong beyond this switch.
func (o *owner) report() bus.Status {
	s := o.status()
	s.Warning = cmp.Or(s.Warning, o.server.store.Warning())
	if problem := o.server.busProblem(); problem != "" {
		s.LastError, s.LastErrorAt = problem, time.Now()
	}
	return s
}

// dumpOf returns a checkpoint's rules as flow text.
func dumpOf(c *recovery.Checkpoint) bus.Dump {
	var table flow.Table
	for _, r := range c.Rules {
		table.Commit(flow.Change{New: r})
	}
	var text []byte
	for _, r := range table.Sorted() {
		text, _ = r.AppendText(text) // never fails
		text = append(text, '\n')
	}
	return bus.Dump{Position: c.Position, Text: text}
}

// dump returns the table as it is between two messages.
func (o *owner) dump() (bus.Dump, error) {
	reply := make(chan *recovery.Checkpoint, 1)
	for start := time.Now(); time.Since(start) < dumpPatience && o.status().Connection != bus.Unserved; {
		if s := o.resting.Load(); s != nil {
			return dumpOf(s), nil
		}
		select {
		case o.dumps <- reply:
			return dumpOf(<-reply), nil
		case <-time.After(retryPause / 10):
		}
	}
	return bus.Dump{}, errors.New("the switch is busy or changing owner: try again")
}
