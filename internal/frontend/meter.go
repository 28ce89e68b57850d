package frontend

import (
	"context"
	"fmt"
	"time"

	"tailor/backends"
	"tailor/internal/device"
	"tailor/internal/openflow/ofp"
	"tailor/internal/reconcile"
	"tailor/profiles"
)

// A meter is the last stage before the device. It asks whether a write is permitted, and counts and prices each.
type meter struct {
	device.Device
	permit  func() error
	tap     func([]backends.Step, []backends.Rejection)
	profile *profiles.Profile

	// price models what the switch is sent, unless the device knows its own time, and direct what the controllers have sent.
	price, direct *estimate
	// Since the last account.
	sent, trips int
	took        time.Duration
	counted     device.Work

	sample        sample
	contradiction string // how the switch's latest timings contradict its profile
}

func newMeter(dev device.Device, c Config) *meter {
	info := dev.Info()
	m := &meter{Device: dev, permit: c.Permit, tap: c.Tap, profile: c.Profile, counted: dev.Work()}
	if !info.Priced {
		m.price = newEstimate(c.Profile, c.Held)
	}
	if !info.Modelled && !dev.Traits().Implied().Passive {
		m.direct = newEstimate(c.Profile, c.Held)
	}
	return m
}

func (m *meter) allow() error {
	if m.permit == nil {
		return nil
	}
	return m.permit()
}

// Apply implements [backends.Backend].
func (m *meter) Apply(ctx context.Context, steps []backends.Step) ([]backends.Rejection, error) {
	if err := m.allow(); err != nil {
		return nil, err
	}
	start := time.Now()
	rejected, err := m.Device.Apply(ctx, steps)
	if err != nil {
		return nil, err
	}
	m.took += time.Since(start)
	if m.tap != nil {
		m.tap(steps, rejected)
	}
	m.count(steps, rejected)
	return rejected, nil
}

// count takes account of steps that have gone to the switch in one round trip.
func (m *meter) count(steps []backends.Step, rejected []backends.Rejection) {
	m.sent, m.trips = m.sent+len(steps), m.trips+1
	if m.price == nil {
		return
	}
	m.price.ms += m.profile.Cost.Barrier
	for i, step := range steps {
		if step.Wait {
			m.price.ms += m.profile.Cost.Barrier
		}
		if len(rejected) > 0 && rejected[0].Step == i {
			rejected = rejected[1:]
		} else {
			m.price.run(step.Mod)
		}
	}
}

// Forward implements [device.Device].
func (m *meter) Forward(ctx context.Context, on device.Channel, messages []byte, answer func(ofp.Message)) error {
	if err := m.allow(); err != nil {
		return err
	}
	return m.Device.Forward(ctx, on, messages, answer)
}

// follow brings the estimates up to date with a transaction.
func (m *meter) follow(t *reconcile.Txn, r *reconcile.Result) {
	if m.direct != nil && !r.Declined {
		for i, mod := range t.Mods {
			if r.Errors[i] == nil {
				m.direct.run(mod)
			}
		}
	}
	for _, found := range r.Found {
		m.direct.find(found.Rule, found.Gone)
		m.price.find(found.Held(), found.Gone)
	}
}

// account puts in a batch all that has been counted since the last.
func (m *meter) account(b *Batch, renumbered bool) {
	work := m.Work()
	b.Work, m.counted = work.Since(m.counted), work
	b.Sent, b.ApplyTime, b.DirectMS, b.ModelMS = m.sent, m.took, m.direct.take(), b.Work.Cost
	if m.price != nil {
		b.ModelMS = m.price.take()
	}
	if renumbered && m.price != nil && m.took > 0 {
		m.judge(sample{m.sent, m.trips, float64(m.took) / float64(time.Millisecond), b.ModelMS})
	}
	m.sent, m.trips, m.took = 0, 0, 0
}

// A sample compares a switch with its profile, in milliseconds.
type sample struct {
	steps, trips        int
	observed, predicted float64
}

const (
	sampleSteps = 200
	// A switch contradicts its profile if it takes this many times as long, or as little.
	contradiction = 3
	// Beyond its steps, a switch may take so many milliseconds for a round trip and for each message.
	tripMS, messageMS = 3, 0.2
)

// judge adds to the sample, and closes it once it is large enough.
func (m *meter) judge(more sample) {
	s := &m.sample
	*s = sample{s.steps + more.steps, s.trips + more.trips, s.observed + more.observed, s.predicted + more.predicted}
	if s.steps < sampleSteps {
		return
	}
	steps := float64(s.steps)
	overhead := float64(s.trips)*(tripMS+m.profile.BarrierLag) + steps*messageMS
	slower, faster := s.observed > contradiction*s.predicted+overhead, s.predicted > contradiction*s.observed+overhead
	m.contradiction = ""
	if slower || faster {
		m.contradiction = fmt.Sprintf("the switch takes %.2g ms a mod where profile %s says %.2g: measure it with tailor profile",
			s.observed/steps, m.profile.Name, s.predicted/steps)
	}
	*s = sample{}
}
