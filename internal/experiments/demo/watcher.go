package demo

import (
	"context"
	"slices"
	"sync"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/device/model"
)

// A tally is what a switch has been through.
type tally struct {
	mods int
	ms   float64 // modelled
	// mistreated counts the packets that, after some mod, got neither their old treatment nor their new one.
	mistreated int
}

// A probe is a packet that is looked up after every mod.
type probe struct {
	packet        flow.Match
	before, after string // its treatments
	mistreated    bool
}

func probesOf(packets []flow.Match, before, after *flow.Table) []probe {
	probes := make([]probe, len(packets))
	for i, packet := range packets {
		probes[i] = probe{packet: packet, before: treatment(before, packet), after: treatment(after, packet)}
	}
	return probes
}

// treatment returns the actions that a table gives a packet. As in OpenFlow 1.3, a miss drops it.
func treatment(t *flow.Table, packet flow.Match) string {
	r := t.Lookup(0, packet)
	if r == nil {
		return "drop"
	}
	return r.Actions.String()
}

// A watcher follows the mods that one switch carries out. It knows nothing of tailor.
type watcher struct {
	mu     sync.Mutex
	table  flow.Table // as the switch holds it
	probes []probe
	tally  tally
}

// saw notes a mod that has taken the switch so long.
func (w *watcher) saw(m *flow.Mod, ms float64) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.tally.mods++
	w.tally.ms += ms
	if err := w.table.Apply(m); err != nil {
		return err
	}
	for i := range w.probes {
		p := &w.probes[i]
		if p.mistreated || !m.Match.Covers(&p.packet) { // a mod changes nothing outside its match
			continue
		}
		now := treatment(&w.table, p.packet)
		if now != p.before && now != p.after {
			p.mistreated = true
			w.tally.mistreated++
		}
	}
	return nil
}

// restart returns the tally so far, and begins another with the given probes.
func (w *watcher) restart(probes []probe) (sofar tally) {
	w.mu.Lock()
	defer w.mu.Unlock()
	sofar, w.tally, w.probes = w.tally, tally{}, probes
	return sofar
}

func (w *watcher) mods() int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.tally.mods
}

func (w *watcher) treatsAllAsNew() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return !slices.ContainsFunc(w.probes, func(p probe) bool { return treatment(&w.table, p.packet) != p.after })
}

// A watchedEndpoint makes a stock switch that shows its mods to a watcher.
type watchedEndpoint struct {
	model.StockEndpoint
	watcher *watcher
}

func (e watchedEndpoint) Connect(_ context.Context, o device.Options) (device.Device, error) {
	stock, err := model.NewStock(e.Profile, o.Slots.Capacity, nil)
	if err != nil {
		return nil, err
	}
	return watchedSwitch{stock, e.watcher}, nil
}

type watchedSwitch struct {
	*model.Stock
	watcher *watcher
}

func (s watchedSwitch) Apply(_ context.Context, steps []backends.Step) (rejected []backends.Rejection, _ error) {
	for i, step := range steps {
		earlier := s.Work()
		refusal := s.Run(step.Mod)
		if refusal != nil {
			rejected = append(rejected, backends.Rejection{Step: i, Err: refusal})
			continue
		}
		if err := s.watcher.saw(step.Mod, s.Work().Since(earlier).Cost); err != nil {
			return nil, err
		}
	}
	return rejected, nil
}
