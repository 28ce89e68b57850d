package serve

import (
	"context"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"tailor/backends"
	"tailor/internal/bus"
	"tailor/internal/device"
	"tailor/internal/device/kinds"
	"tailor/internal/device/model"
	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
)

// A mined endpoint stands for a fault of tailor's: its devices panic at the steps that it picks.
type mined struct {
	device.Endpoint
	explodes func(backends.Step) bool
	listener atomic.Pointer[device.Listener]
}

type minedDevice struct {
	device.Device
	at *mined
}

func (m *mined) Connect(ctx context.Context, o device.Options) (device.Device, error) {
	d, err := m.Endpoint.Connect(ctx, o)
	return minedDevice{d, m}, err
}

func (d minedDevice) Apply(ctx context.Context, steps []backends.Step) ([]backends.Rejection, error) {
	if slices.ContainsFunc(steps, d.at.explodes) {
		panic("a mine")
	}
	return d.Device.Apply(ctx, steps)
}

func (d minedDevice) Listen(l device.Listener) {
	d.at.listener.Store(&l)
	d.Device.Listen(l)
}

// serveMined serves a mined s1, and a sound s2 beside it.
func (r *rig) serveMined(address string, settings Settings, explodes func(backends.Step) bool) running {
	s1 := Switch{Address: address, Settings: settings, Endpoint: &mined{Endpoint: must.Get(kinds.Open(address, nil)), explodes: explodes}}
	s := start(r, Config{NATS: bus.Options{URL: r.url}, Switches: map[string]Switch{"s1": s1, "s2": {Address: model.Address}}})
	r.awaitConnected()
	return s
}

func TestAPanicInRenumberingCostsNoMod(t *testing.T) {
	b := newBridge(t)
	const mine = "cookie=0x7,priority=77,ip,nw_dst=10.0.0.0/8 actions=drop"
	explodes := func(s backends.Step) bool { return s.Mod.Cookie == 7 && s.Mod.Priority != 77 }
	s := b.serveMined(b.address, Settings{Renumber: new(true)}, explodes)
	b.apply(rule(1), rule(100))
	b.apply(rule(2), mine, rule(3))
	b.holds(rule(1), rule(100), rule(2), mine, rule(3))
	if st := b.status(); !strings.Contains(st.Warning, "a mine") || s.metric("tailor_panics_total") != 1 {
		t.Errorf("after %v panics the status is %+v", s.metric("tailor_panics_total"), st)
	}
	if other := must.Get(b.Status(b.ctx, "s2")); other.Connection != bus.Connected || other.Warning != "" || other.LastError != "" {
		t.Errorf("the other switch has suffered: %+v", other)
	}
	s.stop()

	s = b.serveMined(b.address, Settings{Renumber: new(true)}, explodes)
	b.apply("barrier")
	if n := s.metric("tailor_panics_total"); n != 0 || len(b.table()) != 5 {
		t.Errorf("a restart panics %v times, and has %q", n, b.table())
	}
}

func TestAModThatAlwaysPanicsIsRejectedAlone(t *testing.T) {
	explodes := func(s backends.Step) bool { return s.Mod.Cookie == 7 }
	try := func(t *testing.T, r *rig, address string) {
		s := r.serveMined(address, Settings{}, explodes)
		lines := []string{rule(1), "barrier", rule(2), "cookie=7,arp actions=drop", rule(3), "cookie=7,ipv6 actions=drop", rule(4)}
		result := r.result(r.publish(strings.Join(lines, "\n")))
		var rejected []int
		for _, e := range result.Errors {
			if e.Code == codePanic && strings.Contains(e.Message, "a mine") {
				rejected = append(rejected, e.Line)
			}
		}
		if result.Applied != 4 || !slices.Equal(rejected, []int{4, 6}) {
			t.Errorf("result: %+v", result)
		}
		s.stop()

		s = r.serveMined(address, Settings{}, explodes)
		r.apply(rule(5))
		equal(t, r.table(), rule(5), rule(4), rule(3), rule(2), rule(1))
		if n := s.metric("tailor_panics_total"); n != 0 {
			t.Errorf("a restart panics %v times", n)
		}
	}
	t.Run("model", func(t *testing.T) {
		t.Parallel()
		try(t, newRig(t), model.Address)
	})
	t.Run("bridge", func(t *testing.T) {
		b := newBridge(t)
		try(t, b.rig, b.address)
		b.holds(rules(1, 6)...)
	})
}

func TestAPanicOnAMessageFromTheSwitchStopsOnlyItsWorker(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s := r.serveMined(model.Address, Settings{}, func(backends.Step) bool { return false })
	r.apply(rule(1))
	hear := *s.allOwners()[0].endpoint.(*mined).listener.Load()
	hear(nil, ofp.Message{}) // no connection delivers one without a header
	eventually(t, "the status tells", func() bool { return strings.Contains(r.status().Warning, "from the switch") })
	r.apply(rule(2))
	equal(t, r.table(), rule(2), rule(1))
}
