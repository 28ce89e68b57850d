package serve

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"tailor/internal/wait"
)

const (
	// rosterEvery is how often ownership is looked at. A takeover takes the
	// lease, this, and the recovery.
	rosterEvery = 150 * time.Millisecond
	// drainTimeout is how long a switch may take to finish before it is cut off.
	drainTimeout = 10 * time.Second
	retryPause   = 200 * time.Millisecond
)

var errLapsed = errors.New("the lease has run out")

// checkLease allows a write only while the lease is alive. The switch itself
// shuts out one that was already on its way.
func (s *Server) checkLease() error {
	if !s.member.Held() {
		return errLapsed
	}
	return nil
}

// An ownership is the time in which this process owns one switch.
type ownership struct {
	owner      *owner
	generation uint64
	drain      context.CancelFunc // asks the owner to finish
	abort      context.CancelFunc // stops it at once
	over       chan struct{}
}

func (t *ownership) running() bool {
	select {
	case <-t.over:
		return false
	default:
		return true
	}
}

// renew extends the lease, and returns when to do so again. It runs apart from
// followRoster, so that nothing there can delay it.
func (s *Server) renew(ctx context.Context) time.Duration {
	if err := s.member.Renew(ctx); err != nil {
		s.log.Debug().Err(err).Send()
		return rosterEvery
	}
	return min(s.member.Lease()/5, time.Second)
}

// followRoster starts and stops owners as the roster says, until ctx ends and all
// have drained.
func (s *Server) followRoster(ctx context.Context) {
	var all sync.WaitGroup
	ownerships := map[string]*ownership{}

	complaints := s.log.Sample(&zerolog.BurstSampler{Burst: 1, Period: 10 * time.Second})
	for alive := true; alive; alive = s.awaitChange(ctx) {
		s.retireAbsent()
		maps.DeleteFunc(ownerships, func(_ string, t *ownership) bool { return !t.running() })
		if !s.member.Held() {
			complaints.Warn().Err(s.conn.NATS().LastError()).Msg("the lease has run out; no switch is served until NATS renews it")
			for _, t := range ownerships {
				t.abort()
			}
			continue
		}
		owners := s.allOwners()
		claims, err := s.claim(ctx, owners, ownerships)
		s.rosterFault.note(err)
		if err != nil {
			if ctx.Err() == nil {
				complaints.Warn().Err(err).Msg("cannot agree who owns the switches")
			}
			continue
		}
		for _, o := range owners {
			switch t, generation := ownerships[o.name], claims[o.name]; {
			case t == nil && generation != 0:
				ownerships[o.name] = o.begin(ctx, generation, &all)
			case t != nil && generation == 0:
				t.drain()
			case t != nil && generation != t.generation:
				t.abort()
			}
		}
	}
	all.Wait()
}

func (s *Server) awaitChange(ctx context.Context) bool {
	pause := rosterEvery
	if s.member.Alone() {
		pause = time.Second // there is nobody to take over from
	}
	select {
	case <-time.After(pause):
	case <-s.changed:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// claim returns the generation of each switch to serve. It ends the ownerships of owners that have been
// retired or replaced, and keeps their switches on offer until they have drained.
func (s *Server) claim(ctx context.Context, owners []*owner, ownerships map[string]*ownership) (map[string]uint64, error) {
	offered := make(map[string]*owner, len(owners))
	for _, o := range owners {
		offered[o.name] = o
	}
	for name, t := range ownerships {
		if offered[name] != t.owner {
			t.drain()
			offered[name] = t.owner
		}
	}
	if err := s.member.Offer(ctx, slices.Sorted(maps.Keys(offered))); err != nil {
		return nil, err
	}
	return s.member.Claim(ctx, func(name string) bool { return ownerships[name] != nil })
}

// begin starts an ownership, which drains when ctx ends.
func (o *owner) begin(ctx context.Context, generation uint64, all *sync.WaitGroup) *ownership {
	life, abort := context.WithCancel(context.WithoutCancel(ctx))
	working, drain := context.WithCancel(ctx)
	t := &ownership{o, generation, drain, func() { abort(); drain() }, make(chan struct{})}
	context.AfterFunc(working, func() {
		wait.For(life, drainTimeout)
		abort()
	})
	all.Go(func() {
		defer close(t.over)
		defer t.abort()
		o.serve(life, working, generation)
	})
	return t
}
