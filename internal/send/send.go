// Package send moves traces between files and the bus. A [Sender] publishes one
// and collects its results, and a [Recorder] writes down what others publish.
package send

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"time"

	"golang.org/x/sync/errgroup"

	"tailor/internal/bus"
	"tailor/internal/textfile"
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
	Live   bool   // the source may pause, as a pipe does
	NoWait bool   // return once the bus has stored everything
	// Patience is how long the switch may stay disconnected while we wait.
	Patience time.Duration
	// OnError is given each rejection, with its line in the source.
	OnError func(bus.Error)
}

// Totals count what was sent.
type Totals struct {
	Messages, Mods    int
	Applied, Rejected int
}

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
	err = s.pack(ctx, src, &t, func(p *parcel) error {
		if err := s.publish(ctx, p); err != nil {
			return err
		}
		t.Messages++
		if !s.NoWait {
			select {
			case published <- p:
			case <-ctx.Done():
			}
		}
		return nil
	})
	close(published)
	return t, cmp.Or(g.Wait(), err)
}

// pack reads src and hands its parcels to ship.
func (s *Sender) pack(ctx context.Context, src Source, t *Totals, ship func(*parcel) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	p := packer{limit: s.Conn.MaxData()}
	outcome := "nothing was sent"
	flush := func() error {
		for _, parcel := range p.take() {
			if err := ship(parcel); err != nil {
				return fmt.Errorf("%w; %s", err, outcome)
			}
			outcome = fmt.Sprintf("%s was sent up to line %d", s.File, parcel.line(len(parcel.lines)))
		}
		return nil
	}
	var tick <-chan time.Time
	if s.Live {
		tick = time.Tick(lull)
	}
	readings := read(ctx, src)
	for fresh := false; ; {
		var err error
		select {
		case <-ctx.Done():
			return fmt.Errorf("interrupted; %s", outcome)
		case <-tick:
			if !fresh || t.Messages > 0 {
				err = flush()
			}
			fresh = false
		case r := <-readings:
			if errors.Is(r.err, io.EOF) {
				return flush()
			}
			if err := s.add(&p, &r, t); err != nil {
				return fmt.Errorf("%w; %s", err, outcome)
			}
			if fresh = true; p.size >= readAhead {
				err = flush()
			}
		}
		if err != nil {
			return err
		}
	}
}

func (s *Sender) add(p *packer, r *reading, t *Totals) error {
	if r.err != nil {
		return r.err
	}
	if r.Kind == trace.Mod {
		t.Mods++
	}
	if err := p.add(&r.Event); err != nil {
		return &textfile.Error{File: s.File, Line: r.Line, Err: err}
	}
	return nil
}

type reading struct {
	trace.Event
	err error
}

// read reads src in a goroutine, since a read of a pipe cannot be interrupted.
func read(ctx context.Context, src Source) <-chan reading {
	readings := make(chan reading, 256)
	go func() {
		for r := new(reading); r.err == nil; {
			r.err = src.Next(&r.Event)
			select {
			case readings <- *r:
			case <-ctx.Done():
				return
			}
		}
	}()
	return readings
}

// publish stores p. One message is in flight at a time, since a refused one
// must not be overtaken by the next.
func (s *Sender) publish(ctx context.Context, p *parcel) error {
	m := bus.Message{ID: rand.Text(), Data: p.data}
	return s.await(ctx, func(ctx context.Context) (err error) {
		for {
			if p.seq, err = s.Conn.Publish(ctx, s.Switch, m); !errors.Is(err, bus.ErrFull) {
				return err
			}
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
