// Package driver is a TCAM whose slots tailor chooses, and whose writes and
// clears another program carries out. That program, the driver, listens on the
// bus and speaks the protocol of docs/reference/driver.md.
//
// The chip is the authority on what it holds. No operation is ever sent twice:
// after any doubt the device fails, and the next one reads the slots back.
package driver

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"tailor/backends"
	"tailor/backends/tcam"
	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/openflow/ofp"
)

// Config says how to reach a driver, and what its chip is like.
type Config struct {
	Name string // of the switch
	// Generation rises with each change of owner.
	Generation uint64
	// Allowed, if not nil, is asked before each request that could change the chip.
	Allowed func() error
	// TCAM must give the capacity. Its OnOp sees the operations that the driver has confirmed.
	TCAM tcam.Config

	// Timeout is how long the driver may take over a request; zero means 30 s.
	Timeout time.Duration
	// Heartbeat is how often to ask whether the chip still holds its rules; zero means 1 s.
	Heartbeat time.Duration
}

// A Device is one session with a driver.
type Device struct {
	device.NoOpenFlow

	mu   sync.Mutex // held for each exchange with the driver
	chip chip

	life    context.Context
	end     context.CancelCauseFunc
	watcher sync.WaitGroup
}

var errClosed = errors.New("the session with the driver is closed")

// Open shuts out earlier owners and reads the chip. It makes one attempt.
func Open(ctx context.Context, nc *nats.Conn, c Config) (*Device, error) {
	if c.Allowed == nil {
		c.Allowed = func() error { return nil }
	}
	client, err := newClient(nc, c.Name, cmp.Or(c.Timeout, 30*time.Second), c.Allowed)
	if err != nil {
		return nil, err
	}
	d := &Device{chip: chip{client: client, config: c.TCAM}}
	err = client.open(ctx, c.Generation)
	if err == nil {
		err = d.chip.resume(ctx)
	}
	if err != nil {
		client.close()
		return nil, err
	}
	d.life, d.end = context.WithCancelCause(context.Background())
	d.watcher.Go(func() { d.watch(cmp.Or(c.Heartbeat, time.Second)) })
	return d, nil
}

// Traits implements [backends.Backend]. A driver may refuse a rule.
func (d *Device) Traits() backends.Traits {
	return backends.Traits{Passive: true, InOrder: true, Capacity: d.chip.config.Capacity}
}

// Info implements [device.Device].
func (d *Device) Info() device.Info {
	return device.Info{Description: ofp.Desc{Hardware: "a TCAM with a driver"}, Profile: d.chip.config.Profile, Priced: true}
}

// Rules implements [device.Device]. They are as the driver has confirmed them.
func (d *Device) Rules(_ context.Context, selectors ...*flow.Mod) ([]device.Entry, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	var all []device.Entry
	for r := range d.chip.rules.All() {
		all = append(all, device.Entry{Rule: r})
	}
	return device.Select(all, selectors), d.Err()
}

// Work implements [device.Device].
func (d *Device) Work() device.Work {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.chip.work
}

// Apply implements [backends.Backend].
func (d *Device) Apply(ctx context.Context, steps []backends.Step) (rejected []backends.Rejection, err error) {
	err = d.exchange(func() (err error) {
		rejected, err = d.chip.applySteps(ctx, steps)
		return err
	})
	return rejected, err
}

// exchange runs talk alone, and ends the session if it fails.
func (d *Device) exchange(talk func() error) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.Err(); err != nil {
		return err
	}
	err := talk()
	if err != nil {
		d.end(err)
	}
	return err
}

// watch ends the session when the driver has gone or the chip has lost entries.
func (d *Device) watch(interval time.Duration) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		select {
		case <-d.life.Done():
			return
		case <-ticker.C:
			_ = d.exchange(func() error { return d.chip.verify(d.life) }) // Err reports it
		}
	}
}

// Done is closed when the session has ended.
func (d *Device) Done() <-chan struct{} { return d.life.Done() }

// Err says why the session has ended, or is nil.
func (d *Device) Err() error { return context.Cause(d.life) }

// Close ends the session. The chip keeps its rules.
func (d *Device) Close() {
	d.end(errClosed)
	d.watcher.Wait()
	d.chip.close()
}
