package model

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/stock"
	"tailor/profiles"
)

// Hardware is the TCAM of a stock switch, below the switch's agent: its driver
// chooses the slots, and each step names the one rule that it changes.
type Hardware struct {
	*stock.Switch
	device.NoOpenFlow
	device.InMemory
	profile *profiles.Profile
}

// NewHardware returns an empty TCAM. A capacity of 0 means no limit.
func NewHardware(profile *profiles.Profile, capacity int) *Hardware {
	return &Hardware{Switch: stock.NewSwitch(profile, capacity), profile: profile}
}

// Info implements [device.Device].
func (h *Hardware) Info() device.Info {
	return device.Info{Profile: h.profile, Modelled: true, Priced: true}
}

// Rules implements [device.Device].
func (h *Hardware) Rules(_ context.Context, selectors ...*flow.Mod) ([]device.Entry, error) {
	var all []device.Entry
	for r := range h.All() {
		all = append(all, device.Entry{Rule: r})
	}
	return device.Select(all, selectors), nil
}

// Work implements [device.Device].
func (h *Hardware) Work() device.Work {
	t := h.Totals()
	return device.Work{Writes: t.Writes, Clears: t.Clears, Cost: t.Time}
}

// A Stock is a whole stock switch, as tailor meets it from outside: it runs
// flow-mods as they come, and offers no way to choose a slot.
type Stock struct {
	*Hardware
	table flow.Table
	saved float64 // milliseconds that wildcard deletes have cost less than their single deletes
}

// NewStock returns a switch that holds the given rules, packed as if they had been added one by one.
func NewStock(profile *profiles.Profile, capacity int, rules []*flow.Rule) (*Stock, error) {
	s := &Stock{Hardware: NewHardware(profile, capacity)}
	byTable := map[uint8][]*flow.Rule{}
	for _, r := range rules {
		s.table.Commit(flow.Change{New: r})
		byTable[r.Table] = append(byTable[r.Table], r)
	}
	for id, rules := range byTable {
		if room := s.Capacity(id); room > 0 && len(rules) > room {
			return nil, fmt.Errorf("the table to start from does not fit; raise --capacity: table %d has %d rules", id, len(rules))
		}
		s.Table(id).Load(rules)
	}
	return s, nil
}

// Traits implements [backends.Backend].
func (s *Stock) Traits() backends.Traits {
	return backends.Traits{InOrder: true, AcceptsAll: true, Capacity: s.Hardware.Traits().Capacity}
}

// Apply implements [backends.Backend].
func (s *Stock) Apply(_ context.Context, steps []backends.Step) (rejected []backends.Rejection, _ error) {
	for i, step := range steps {
		if refusal := s.Run(step.Mod); refusal != nil {
			rejected = append(rejected, backends.Rejection{Step: i, Err: refusal})
		}
	}
	return rejected, nil
}

// Run runs one mod, and returns its rejection or nil.
func (s *Stock) Run(m *flow.Mod) *flow.Error {
	s.table.Capacity = s.Capacity(m.Table)
	changes, err := s.table.Effect(nil, m)
	for _, c := range changes {
		s.table.Commit(c)
		work, _ := s.Step(backends.Step{Mod: m, Old: c.Old, New: c.New}) // the table has checked it
		if m.Command != flow.Delete {
			continue
		}
		if each := s.profile.ForTable(c.Old.Table).Cost.WildcardDelete; each > 0 {
			s.saved += work.Time - each
		}
	}
	refusal, _ := errors.AsType[*flow.Error](err)
	return refusal
}

// Rules implements [device.Device].
func (s *Stock) Rules(ctx context.Context, selectors ...*flow.Mod) ([]device.Entry, error) {
	if len(selectors) == 0 {
		return s.Hardware.Rules(ctx)
	}
	var entries []device.Entry
	for _, selector := range selectors {
		deletion := *selector
		deletion.Command = flow.Delete
		changes, _ := s.table.Effect(nil, &deletion) // a delete is never refused
		for _, c := range changes {
			entries = append(entries, device.Entry{Rule: c.Old})
		}
	}
	return entries, nil
}

// Work implements [device.Device].
func (s *Stock) Work() device.Work {
	w := s.Hardware.Work()
	w.Cost -= s.saved
	return w
}

// A StockEndpoint makes a new stock switch at each connection.
type StockEndpoint struct {
	Endpoint
	// Profile is the switch's, unless the options give one.
	Profile *profiles.Profile
}

// Connect implements [device.Endpoint].
func (e StockEndpoint) Connect(_ context.Context, o device.Options) (device.Device, error) {
	profile := cmp.Or(o.Slots.Profile, e.Profile, profiles.Default())
	s, err := NewStock(profile, cmp.Or(o.Slots.Capacity, profile.Capacity), o.Saved)
	if err != nil {
		return nil, err
	}
	return s, nil
}
