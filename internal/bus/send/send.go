// Package send moves traces between files and the bus. A [Sender] publishes one
// and collects its results, and a [Recorder] writes down what others publish.
package send

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"tailor/internal/bus"
	"tailor/internal/trace"
)

const (
	// readAhead is how much is read before any is published, so that a
	// mistake anywhere in an ordinary file leaves the switch untouched.
	readAhead = 64 << 20
	// lull is how long a live source may be silent before what it gave is sent.
	lull = 100 * time.Millisecond
	// inquiry is how long a wait lasts before the switch's status is asked.
	inquiry = 2 * time.Second
)

// A Source gives events until io.EOF, as a [*trace.Reader] does.
type Source interface{ Next(*trace.Event) error }

// A Sender sends to one switch.
type Sender struct {
	Conn   *bus.Conn
	Switch string
	File   string // what errors call the source
	Only   string // the one switch of the source whose events to send
	Live   bool   // the source may pause, as a pipe does
	NoWait bool   // return once the bus has stored everything
	// Patience is how long the switch may stay disconnected while we wait.
	Patience time.Duration
	// OnError is given each rejection, with its line in the source.
	OnError func(bus.Error)
}

// Totals count what was sent.
type Totals struct{ Mods, Applied, Rejected int }

// Send publishes all of src, in order.
func (s *Sender) Send(ctx context.Context, src Source) (t Totals, err error) {
	if _, err := s.Conn.Served(ctx, s.Switch); err != nil {
		return t, err
	}
	published := make(chan *parcel, 1024)
	g, ctx := errgroup.WithContext(ctx)
	if !s.NoWait {
		watch, err := s.Conn.WatchResults(s.Switch)
		if err != nil {
			return t, err
		}
		defer watch.Close()
		g.Go(func() error { return s.collect(ctx, watch, published, &t) })
	}
	f := feed{Sender: s, packer: packer{limit: s.Conn.MaxData()}}
	f.ship = func(p *parcel) error {
		if err := s.publish(ctx, p); err != nil {
			return err
		}
		if !s.NoWait {
			select {
			case published <- p:
			case <-ctx.Done():
			}
		}
		return nil
	}
	if err = f.run(ctx, src); err != nil {
		err = fmt.Errorf("%w; %s", err, f.outcome())
	}
	close(published)
	err = cmp.Or(g.Wait(), err)
	t.Mods, t.Rejected = f.mods, t.Rejected+len(f.malformed)
	for _, e := range f.malformed {
		s.OnError(e)
	}
	return t, err
}

// publish stores p. One message is in flight at a time, since a refused one
// must not be overtaken by the next.
func (s *Sender) publish(ctx context.Context, p *parcel) error {
	m := bus.Message{ID: rand.Text(), Data: p.data}
	return s.await(ctx, func(ctx context.Context) (err error) {
		for {
			p.seq, err = s.Conn.Publish(ctx, s.Switch, m)
			if !errors.Is(err, bus.ErrFull) {
				return err
			}
			m.ID = rand.Text()
			select {
			case <-ctx.Done():
				return err
			case <-time.After(lull):
			}
		}
	})
}

func (s *Sender) collect(ctx context.Context, watch *bus.Watch, published <-chan *parcel, t *Totals) error {
	for p := range published {
		var r *bus.Result
		err := s.await(ctx, func(ctx context.Context) (err error) {
			if r, err = watch.Result(ctx, p.seq); ctx.Err() != nil && err != nil {
				return fmt.Errorf("no result for %s from line %d on", s.File, p.line(1))
			}
			return err
		})
		if err != nil {
			return fmt.Errorf("%w; what was sent stays queued, and is applied when the switch is back", err)
		}
		t.Applied += r.Applied
		t.Rejected += len(r.Errors) + r.Omitted
		for _, e := range r.Errors {
			e.Line = p.line(e.Line)
			s.OnError(e)
		}
	}
	return nil
}

// await repeats try, a little while at a time, for as long as the switch is at
// work. A slow switch is waited for without end; an absent one is not.
func (s *Sender) await(ctx context.Context, try func(context.Context) error) error {
	for seen := time.Now(); ; {
		attempt, cancel := context.WithTimeout(ctx, min(inquiry, s.Patience))
		err, timedOut := try(attempt), attempt.Err() != nil
		cancel()
		if err == nil || !timedOut || ctx.Err() != nil {
			return err
		}
		st, why := s.Conn.Status(ctx, s.Switch)
		if why == nil && st.Connection == bus.Connected && st.Lag > 0 {
			seen = time.Now()
		}
		if time.Since(seen) < s.Patience {
			continue
		}
		if why == nil {
			why = fmt.Errorf("switch %s is %s (last error: %s)", s.Switch, st.Connection, cmp.Or(st.LastError, "none"))
		}
		return fmt.Errorf("%w after %s: %w", err, s.Patience, why)
	}
}
