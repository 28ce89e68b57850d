package numbering

import (
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"tailor/flow"
	"tailor/internal/experiments/workload"
	"tailor/internal/must"
	"tailor/profiles"
)

func profile(driver profiles.Driver, kind profiles.Kind, variant profiles.Variant) *profiles.Profile {
	return &profiles.Profile{
		Cost: profiles.Cost{Add: 1, Delete: 2, Move: 0.15}, Driver: driver, Variant: variant,
		Displacement: profiles.Displacement{Kind: kind},
	}
}

func everyProfile() (all []*profiles.Profile) {
	for _, driver := range []profiles.Driver{profiles.Shift, profiles.Groups, profiles.Holes, profiles.GroupHoles} {
		all = append(all, profile(driver, profiles.Lower, profiles.Variant{Hole: profiles.FirstHole}), profile(driver, profiles.Higher, profiles.Variant{Hole: profiles.FirstHole}),
			profile(driver, profiles.Both, profiles.Variant{Hole: profiles.LastHole, MovesEqual: true}))
	}
	return append(all, profile("", profiles.None, profiles.Variant{}))
}

// A mirror is the slow model: what a switch holds that makes each operation.
type mirror struct {
	testing.TB
	held  map[*Entry]uint16
	moves int
}

// run checks, after each operation, that every two rules that overlap are in order.
func (m *mirror) run(ops []Op) {
	m.Helper()
	for _, op := range ops {
		if at, held := m.held[op.Entry]; held != (op.Kind != Add) || (held && at != op.From) {
			m.Fatalf("%+v does not fit an entry that is held %v at %d", op, held, at)
		}
		delete(m.held, op.Entry)
		if op.Kind == Delete {
			continue
		}
		if op.Kind == Move {
			m.moves++
		}
		m.held[op.Entry] = op.To
		r := op.Entry.Rule
		for other, at := range m.held {
			if r == nil || other.Rule == nil || other.Rule.Priority == r.Priority || !other.Rule.Match.Overlaps(&r.Match) {
				continue
			}
			if cmp.Compare(op.To, at) != cmp.Compare(r.Priority, other.Rule.Priority) {
				m.Fatalf("%v is at %d, and %v at %d", r, op.To, other.Rule, at)
			}
		}
	}
}

func randomRule(rng *rand.Rand) *flow.Rule {
	priority := []int{0, math.MaxUint16, rng.IntN(6), rng.IntN(3000), rng.IntN(3000), rng.IntN(3000)}[rng.IntN(6)]
	match := fmt.Sprintf("ip,nw_src=%d.0.0.0/%d,nw_dst=%d.0.0.0/%d", rng.IntN(256), rng.IntN(7), rng.IntN(256), rng.IntN(7))
	return &flow.Rule{Priority: uint16(priority), Match: must.Get(flow.ParseMatch(match))}
}

func TestRulesThatOverlapStayInOrder(t *testing.T) {
	for i, p := range everyProfile() {
		for seed := range uint64(6) {
			rng := rand.New(rand.NewPCG(seed, uint64(i)))
			const capacity = 150
			table, m := New(0, p, capacity), &mirror{TB: t, held: map[*Entry]uint16{}}
			var wanted flow.Table
			for wanted.Len() < 60*int(seed%2) {
				wanted.Commit(flow.Change{New: randomRule(rng)})
			}
			var entries []*Entry
			if table.Loads(wanted.Len(), true) {
				var ops []Op
				entries, ops = table.Load(wanted.Sorted())
				m.run(ops)
			} else {
				wanted = flow.Table{}
				m.run(table.Spread())
			}
			for range 600 {
				if r := randomRule(rng); len(entries) < capacity-1 && rng.IntN(3) > 0 && wanted.Get(r.Key()) == nil {
					e, ops := table.Add(r, 0)
					m.run(ops)
					entries = append(entries, e)
					wanted.Commit(flow.Change{New: r})
				} else if len(entries) > 0 {
					at := rng.IntN(len(entries))
					table.Remove(entries[at])
					delete(m.held, entries[at])
					wanted.Commit(flow.Change{Old: entries[at].Rule})
					entries = slices.Delete(entries, at, at+1)
				}
				if len(m.held) > capacity {
					t.Fatalf("%d entries and placeholders in %d slots", len(m.held), capacity)
				}
			}
		}
	}
}

// Each new rule overlaps all others, and aims at the same gap.
func TestRunningOutOfNumbersCostsFewMoves(t *testing.T) {
	const rules = 700
	for name, priority := range map[string]func(i int) int{
		"rising":  func(i int) int { return 1 + i },
		"falling": func(i int) int { return 60_000 - i },
		"inward":  func(i int) int { return []int{1 + i, 60_000 - i}[i%2] },
	} {
		for _, p := range []*profiles.Profile{everyProfile()[0], everyProfile()[6], everyProfile()[12]} {
			table, m := New(0, p, 0), &mirror{TB: t, held: map[*Entry]uint16{}}
			for i := range rules {
				_, ops := table.Add(&flow.Rule{Priority: uint16(priority(i))}, 0)
				m.run(ops)
			}
			if m.moves > 20*rules {
				t.Errorf("%s on %q: %d moves for %d rules", name, p.Driver, m.moves, rules)
			}
		}
	}
}

func TestShiftedRulesKeepTheirPlaces(t *testing.T) {
	table := New(0, everyProfile()[0], 0)
	var shifts []Shift
	for priority := range uint16(20) {
		e, _ := table.Add(&flow.Rule{Priority: 100 + priority}, 0)
		shifts = append(shifts, Shift{e, &flow.Rule{Priority: 200 + priority}})
	}
	shifts[0].To.Priority = 900 // the lowest jumps over all others
	table.Relabel(shifts, nil)
	for i, s := range shifts {
		if kept := s.Entry.Rule == s.To; kept != (i > 0) {
			t.Errorf("the rule shifted to %d keeps its place: %v", s.To.Priority, kept)
		}
	}
}

// BenchmarkAdd chooses priorities for firewall rules that come and go among 30,000.
func BenchmarkAdd(b *testing.B) {
	w := must.Get(workload.New("firewall", workload.Spec{Scenario: "churn", Capacity: 31_600, Seed: 1}))
	for _, i := range []int{0, 3, 6, 9, 12} {
		p := everyProfile()[i]
		b.Run(string(cmp.Or(p.Driver, "none")), func(b *testing.B) {
			var spent time.Duration
			adds := 0
			for b.Loop() {
				table, byKey := New(0, p, w.Capacity), map[flow.Key]*Entry{}
				entries, _ := table.Load(w.Table)
				for _, e := range entries {
					byKey[e.Rule.Key()] = e
				}
				for i := range w.Mods[:40_000] {
					m := &w.Mods[i]
					if m.Command != flow.Add {
						table.Remove(byKey[m.Key()])
						continue
					}
					start := time.Now()
					e, _ := table.Add(&m.Rule, 0)
					spent, adds, byKey[m.Key()] = spent+time.Since(start), adds+1, e
				}
			}
			b.ReportMetric(float64(spent.Microseconds())/float64(adds), "µs/add")
		})
	}
}
