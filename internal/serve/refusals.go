package serve

import (
	"context"
	"errors"
	"sync"
	"time"

	"tailor/internal/bus"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/wait"
)

// refusals are the peers that this process has lately turned away.
type refusals struct {
	mu       sync.Mutex
	latest   []bus.Refusal
	logged   map[ofconn.Refusal]bool // in this minute
	minute   time.Time
	unstored bool
}

// refuse takes note of a peer that was turned away. A switch tries again every few
// seconds, so each is logged once a minute, and no more than bus.MaxRefusals are.
func (s *Server) refuse(err error) {
	refusal, ok := errors.AsType[*ofconn.Refusal](err)
	if !ok {
		refusal = &ofconn.Refusal{Host: "(unknown)", Cause: err.Error()}
	}
	r := &s.refusals
	r.mu.Lock()
	defer r.mu.Unlock()
	r.latest = bus.LatestRefusals(append(r.latest, bus.Refusal{Host: refusal.Host, Cause: refusal.Cause, Owner: s.name, Time: time.Now()}))
	r.unstored = true
	if time.Since(r.minute) > time.Minute {
		r.logged, r.minute = map[ofconn.Refusal]bool{}, time.Now()
	}
	if !r.logged[*refusal] && len(r.logged) < bus.MaxRefusals {
		r.logged[*refusal] = true
		s.log.Warn().Str("peer", refusal.Host).Str("cause", refusal.Cause).Msg("turned away a switch")
	}
}

func (r *refusals) recent() []bus.Refusal {
	r.mu.Lock()
	defer r.mu.Unlock()
	return bus.LatestRefusals(r.latest)
}

func (r *refusals) markUnstored(unstored bool) (was bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	was, r.unstored = r.unstored, unstored
	return was
}

// storeRefusals keeps the refusals on the bus, where tailor status finds them.
func (s *Server) storeRefusals(ctx context.Context) {
	for wait.For(ctx, time.Second/2) {
		if !s.refusals.markUnstored(false) {
			continue
		}
		if err := s.store.AddRefusals(ctx, s.refusals.recent()); err != nil {
			s.refusals.markUnstored(true)
		}
	}
}
