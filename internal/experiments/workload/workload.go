// Package workload makes seeded tests for a flow table: a set of rules, and a scenario
// that turns the set into a table to preload and a stream of flow-mods.
package workload

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sort"
	"strings"

	"tailor/flow"
	"tailor/internal/trace"
)

// A Workload is a table to preload and the mods to run on it.
type Workload struct {
	Capacity int // slots; the table never holds more rules. 0 if unknown.
	Table    []*flow.Rule
	Mods     []flow.Mod
}

// Limits on a Spec.
const (
	MinCapacity = 10
	MaxCapacity = 500_000
	MaxMods     = 5_000_000
)

// ErrTooFewRules is why Build fails on a rule set that is too small for the Spec.
var ErrTooFewRules = errors.New("too few rules")

var errTooDeep = errors.New("the rules need more than OpenFlow's 65,535 priorities; use fewer")

// Priorities says where a workload's priorities come from.
type Priorities string

// The zero value is the scenario's own choice: levels for RuleTailor's, else as given.
const (
	ByLevel Priorities = "level" // the fewest that keep overlapping rules in order
	AsGiven Priorities = "given" // those of the rule set
)

// A Spec describes a workload. Zero fields other than Scenario take their defaults.
type Spec struct {
	Scenario   string
	Capacity   int // default: 1,000 in New; in Build, the most that the rules suffice for
	Mods       int // default: the scenario's
	Fill       int // percentage of the slots in use; default: the scenario's
	Ratio      int // in "traffic", adds for each delete; default 2
	Priorities Priorities
	Seed       uint64
}

// New builds a workload on as many rules from the named generator as it needs.
func New(generator string, spec Spec) (*Workload, error) {
	spec.Capacity = cmp.Or(spec.Capacity, 1000)
	s, err := spec.check()
	if err != nil {
		return nil, err
	}
	rules, err := Generate(generator, s.needs(s.size(spec)), spec.Seed)
	if err != nil {
		return nil, err
	}
	return Build(rules, spec)
}

// Build makes a workload from a random sample of rules, which it leaves unchanged.
// No two of them may have the same table, match and priority.
func Build(rules []*flow.Rule, spec Spec) (*Workload, error) {
	s, err := spec.check()
	if err != nil {
		return nil, err
	}
	if spec.Capacity == 0 {
		spec.Capacity = s.largestCapacity(spec, len(rules))
	}
	size := s.size(spec)
	need := s.needs(size)
	if need > len(rules) {
		return nil, fmt.Errorf("%w: %s at capacity %d needs %d rules, and the set has %d; lower the capacity or the number of mods",
			ErrTooFewRules, s.Name, spec.Capacity, need, len(rules))
	}
	b := builder{size: size, rng: rand.New(rand.NewPCG(spec.Seed, 2))}
	for _, i := range b.rng.Perm(len(rules))[:need] {
		b.pool = append(b.pool, rules[i])
	}
	if cmp.Or(spec.Priorities, s.priorities) == ByLevel {
		sortByPriority(b.pool)
		if b.pool, err = byLevel(b.pool); err != nil {
			return nil, err
		}
		shuffle(b.rng, b.pool)
	}
	if err := s.play(&b); err != nil {
		return nil, fmt.Errorf("%s: %w", s.Name, err)
	}
	if b.peak > spec.Capacity {
		return nil, fmt.Errorf("%s would hold %d rules in %d slots; lower the fill or the number of mods", s.Name, b.peak, spec.Capacity)
	}
	sortByPriority(b.out.Table)
	b.out.Capacity = spec.Capacity
	return &b.out, nil
}

func (spec Spec) check() (*Scenario, error) {
	i := slices.IndexFunc(Scenarios, func(s Scenario) bool { return s.Name == spec.Scenario })
	switch {
	case i < 0:
		var names []string
		for _, s := range Scenarios {
			names = append(names, s.Name)
		}
		return nil, fmt.Errorf("no scenario is called %q; choose from %s", spec.Scenario, strings.Join(names, ", "))
	case spec.Capacity != 0 && (spec.Capacity < MinCapacity || spec.Capacity > MaxCapacity):
		return nil, fmt.Errorf("capacity %d is out of range; give %d to %d", spec.Capacity, MinCapacity, MaxCapacity)
	case spec.Mods < 0 || spec.Mods > MaxMods:
		return nil, fmt.Errorf("%d mods is out of range; give 1 to %d", spec.Mods, MaxMods)
	case spec.Mods != 0 && Scenarios[i].modsPerSlot == 0:
		return nil, fmt.Errorf("%s adds rules until the table is filled; set its length by the capacity, not by a number of mods", spec.Scenario)
	case spec.Fill < 0 || spec.Fill > 100:
		return nil, fmt.Errorf("fill %d is out of range; give a percentage from 1 to 100", spec.Fill)
	case spec.Ratio < 0 || spec.Ratio > MaxMods:
		return nil, fmt.Errorf("ratio %d is out of range; give 1 to %d adds for each delete", spec.Ratio, MaxMods)
	}
	return &Scenarios[i], nil
}

// size is a Spec in plain numbers.
type size struct{ capacity, resident, mods, ratio int }

func (s *Scenario) size(spec Spec) size {
	return size{
		capacity: spec.Capacity,
		resident: max(1, spec.Capacity*cmp.Or(spec.Fill, s.fill)/100),
		mods:     cmp.Or(spec.Mods, int(s.modsPerSlot*float64(spec.Capacity))),
		ratio:    cmp.Or(spec.Ratio, 2),
	}
}

func (s *Scenario) largestCapacity(spec Spec, rules int) int {
	tooLarge := sort.Search(MaxCapacity+1, func(capacity int) bool {
		spec.Capacity = capacity
		return s.needs(s.size(spec)) > rules
	})
	return max(tooLarge-1, MinCapacity)
}

// byLevel returns copies of rules, given highest priority first, whose priorities are
// their dependency levels, again highest first.
func byLevel(rules []*flow.Rule) ([]*flow.Rule, error) {
	matches := make([]flow.Match, len(rules))
	for i, r := range rules {
		matches[i] = r.Match
	}
	levelled := make([]*flow.Rule, len(rules))
	for i, level := range trace.Levels(matches) {
		if level > math.MaxUint16 {
			return nil, errTooDeep
		}
		r := *rules[i]
		r.Priority = uint16(level)
		levelled[i] = &r
	}
	sortByPriority(levelled)
	return levelled, nil
}

func sortByPriority(rules []*flow.Rule) {
	slices.SortStableFunc(rules, func(a, b *flow.Rule) int { return cmp.Compare(b.Priority, a.Priority) })
}

func shuffle[T any](rng *rand.Rand, s []T) {
	rng.Shuffle(len(s), func(i, j int) { s[i], s[j] = s[j], s[i] })
}
