package reconcile

import (
	"context"
	"time"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/effects"
)

// A Device applies steps and reads rules.
type Device interface {
	backends.Backend
	// Rules reads the entries that any of the selectors would remove as a non-strict delete, or all.
	Rules(ctx context.Context, selectors ...*flow.Mod) ([]Entry, error)
}

// An Entry is a rule as a switch holds it.
type Entry struct {
	Rule           *flow.Rule
	Age            time.Duration
	Packets, Bytes uint64
	// Unreadable says that tailor does not understand the rule, and knows only its table.
	Unreadable bool
}

// A Dialect says how a device's protocol spells rules. In the zero Dialect each has one spelling.
type Dialect struct {
	// Reported returns a match as the switch may report it.
	Reported func(flow.Match) flow.Match
	// Reports says whether the switch may report the actions of want as those of held.
	Reports func(held, want *flow.Rule) bool
	// Renumbered returns a mod's own bytes with another priority and without check_overlap, or nil.
	Renumbered func(wire []byte, priority uint16) []byte
	// Flags are those that an entry shows, and Importance says that it shows that.
	Flags      flow.Flags
	Importance bool
}

func (d Dialect) complete() Dialect {
	if d.Reported == nil {
		d.Reported = func(m flow.Match) flow.Match { return m }
	}
	if d.Renumbered == nil {
		d.Renumbered = func([]byte, uint16) []byte { return nil }
	}
	return d
}

// steeringFlags only say how to run an add. Open vSwitch shows them with the entry, and a wanted rule does not keep them.
const steeringFlags = flow.CheckOverlap | flow.ResetCounts

// Resembles reports whether an entry has the cookie and the actions of a rule.
func (d Dialect) Resembles(entry, r *flow.Rule) bool {
	return entry.Cookie == r.Cookie && (entry.Actions.Equal(r.Actions) || (d.Reports != nil && d.Reports(entry, r)))
}

// Same reports whether an entry is, as far as it shows, what an add of r would leave. nil is no rule. Keys do not count.
func (d Dialect) Same(entry, r *flow.Rule) bool {
	if entry == nil || r == nil {
		return entry == r
	}
	sameTimeouts := entry.IdleTimeout == r.IdleTimeout && entry.HardTimeout == r.HardTimeout
	sameFlags := (entry.Flags^r.Flags)&d.Flags&^steeringFlags == 0
	sameImportance := !d.Importance || entry.Importance == r.Importance
	return (sameTimeouts || effects.SetsTimeouts(r)) && sameFlags && sameImportance && d.Resembles(entry, r)
}

// A reading is some of a switch's entries, by their keys there.
type reading struct {
	entries  map[flow.Key]*Entry
	reported func(flow.Match) flow.Match
}

func (s *Switch) readingOf(entries []Entry) reading {
	r := reading{make(map[flow.Key]*Entry, len(entries)), s.options.Dialect.Reported}
	for i := range entries {
		if e := &entries[i]; !e.Unreadable {
			r.entries[e.Rule.Key()] = e
		}
	}
	return r
}

// at returns the entry that was written with a key, or nil.
func (r reading) at(key flow.Key) *Entry {
	if e := r.entries[key]; e != nil || len(r.entries) == 0 {
		return e
	}
	key.Match = r.reported(key.Match)
	return r.entries[key]
}

// fewSelectors is the most that are put to a switch. For more, one reading of everything is less work for it.
const fewSelectors = 256

func selectorOf(r *flow.Rule) *flow.Mod {
	return &flow.Mod{Rule: flow.Rule{Match: r.Match, Table: r.Table}}
}

// lookUp reads the entries of the given rules, and perhaps more.
func (s *Switch) lookUp(ctx context.Context, rules []*flow.Rule) (reading, error) {
	if len(rules) == 0 {
		return reading{}, nil
	}
	var selectors []*flow.Mod
	for i := 0; i < len(rules) && len(rules) <= fewSelectors; i++ {
		selectors = append(selectors, selectorOf(rules[i]))
	}
	entries, err := s.reader.Rules(ctx, selectors...)
	return s.readingOf(entries), err
}
