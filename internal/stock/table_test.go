package stock

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"tailor/backends"
	"tailor/backends/tcam"
	"tailor/flow"
	"tailor/internal/must"
	"tailor/profiles"
)

var drivers = []profiles.Driver{profiles.Shift, profiles.Groups, profiles.Holes, profiles.GroupHoles}

// rule returns a rule whose match is that of no other id.
func rule(priority, id int) *flow.Rule {
	return &flow.Rule{Priority: uint16(priority), Match: must.Get(flow.ParseMatch(fmt.Sprintf("ip,nw_dst=10.0.%d.%d", id/256, id%256)))}
}

// A slowTable is the plain reading of a driver: the priority in each slot, or 0
// for a free one. It fills from the highest priority.
type slowTable struct {
	*profiles.Profile
	slots []int
}

func (s *slowTable) moves(crossed []int) int {
	crossed = slices.DeleteFunc(slices.Clone(crossed), func(p int) bool { return p == 0 })
	if s.Driver.MovesGroups() {
		crossed = slices.Compact(crossed)
	}
	return len(crossed)
}

func (s *slowTable) add(priority int) (moved int) {
	var start, end, used int
	for i, p := range s.slots {
		if p > priority {
			start = i + 1
		}
		if p != 0 {
			used = i + 1
		}
	}
	inTheWay := func(p int) bool { return p != 0 && (p < priority || (p == priority && s.Variant.MovesEqual)) }
	end = slices.IndexFunc(s.slots, inTheWay)
	if end < 0 {
		end = used
	}
	var holes []int
	for i := start; i < end; i++ {
		if s.slots[i] == 0 {
			holes = append(holes, i)
		}
	}
	if s.Variant.Hole == profiles.LastHole {
		slices.Reverse(holes)
	}
	if len(holes) > 0 {
		s.slots[holes[0]] = priority
		return 0
	}
	after, before := slices.Index(s.slots[end:], 0), start-1
	for before >= 0 && s.slots[before] != 0 {
		before--
	}
	if after >= 0 && (before < 0 || after <= start-1-before) {
		moved = s.moves(s.slots[end : end+after])
		s.slots = slices.Insert(slices.Delete(s.slots, end+after, end+after+1), end, priority)
		return moved
	}
	moved = s.moves(s.slots[before:start])
	s.slots = slices.Insert(slices.Delete(s.slots, before, before+1), start-1, priority)
	return moved
}

func (s *slowTable) delete(slot int) (moved int) {
	priority := s.slots[slot]
	switch {
	case !s.Driver.LeavesHoles():
		s.slots = append(slices.Delete(s.slots, slot, slot+1), 0)
		return s.moves(slices.DeleteFunc(slices.Clone(s.slots[slot:]), func(p int) bool { return p == priority && s.Driver == profiles.Groups }))
	case s.Variant.MovesEqual:
		s.slots[slot] = 0
	default:
		s.slots[slices.Index(s.slots, priority)] = 0
	}
	return 0
}

// churn calls add and remove at random, between an empty table and a full one.
func churn(seed uint64, capacity int, add, remove func(*flow.Rule)) {
	rng := rand.New(rand.NewPCG(seed, 0))
	var held []*flow.Rule
	for id := range 600 {
		addsInTen := []int{8, 5, 3}[id/100%3]
		if len(held) == 0 || (len(held) < capacity && rng.IntN(10) < addsInTen) {
			held = append(held, rule(1+rng.IntN(20), id))
			add(held[len(held)-1])
			continue
		}
		i := rng.IntN(len(held))
		remove(held[i])
		held = slices.Delete(held, i, i+1)
	}
}

// A table that fills from the lowest priority must mirror one that fills from the highest.
func TestAgainstTheSlowTable(t *testing.T) {
	const capacity = 40
	shortChunks(t)
	for _, driver := range drivers {
		for seed, variant := range []string{"{hole: first}", "{hole: last}", "{moves_equal: true}", "{hole: last, moves_equal: true}"} {
			keys := fmt.Sprintf("driver: %s\nvariant: %s\n", driver, variant)
			p := broadcom(t, keys)
			fast, mirror := NewTable(p, capacity), NewTable(broadcom(t, keys+"displacement: {kind: higher}"), capacity)
			slow := slowTable{p, make([]int, capacity)}
			both := func(do func(*Table, *flow.Rule) (Work, bool), r *flow.Rule, want int) {
				got, ok := do(fast, r)
				mirrored, _ := do(mirror, &flow.Rule{Match: r.Match, Priority: 100 - r.Priority})
				if !ok || got.Moved != want || mirrored.Moved != want || mirrored.Time != got.Time {
					t.Fatalf("%s%v: %+v, mirrored %+v; want %d moves", keys, r, got, mirrored, want)
				}
				if slot, held := fast.Slot(r); held && slow.slots[slot] != int(r.Priority) {
					t.Fatalf("%s%v is in slot %d of %v", keys, r, slot, slow.slots)
				}
			}
			churn(uint64(seed), capacity, func(r *flow.Rule) {
				want := slow.add(int(r.Priority))
				if _, foreseen := fast.Place(r.Priority); foreseen != want {
					t.Fatalf("%s%v: Place says %d moves, want %d", keys, r, foreseen, want)
				}
				both((*Table).Add, r, want)
			}, func(r *flow.Rule) {
				slot, _ := fast.Slot(r)
				both((*Table).Delete, r, slow.delete(slot))
			})
		}
	}
}

func shortChunks(t *testing.T) {
	usual := longestChunk
	longestChunk = 5
	t.Cleanup(func() { longestChunk = usual })
}

// Whatever a driver does, the table stays sorted, and only the entries that it reports change their slots.
func TestTheSourcesKeepOrder(t *testing.T) {
	shortChunks(t)
	for _, driver := range []profiles.Driver{profiles.Holes, profiles.GroupHoles} {
		for _, capacity := range []int{7, 40, 300} {
			table, slow := NewTable(broadcom(t, "driver: "+string(driver)), capacity), make([]*flow.Rule, capacity)
			check := func() {
				below := math.MaxInt
				for slot, r := range slow {
					if table.At(slot) != r || r != nil && int(r.Priority) > below {
						t.Fatalf("%s: slot %d holds %v, and should hold %v, at most at priority %d", driver, slot, table.At(slot), r, below)
					}
					if r != nil {
						below = int(r.Priority)
					}
				}
			}
			churn(uint64(capacity), capacity, func(r *flow.Rule) {
				work, _ := table.Add(r)
				if slow[work.Free] != nil {
					t.Fatalf("%s: %v uses up slot %d, which is not free", driver, r, work.Free)
				}
				slow = slices.Insert(slices.Delete(slow, work.Free, work.Free+1), work.Slot, r)
				check()
			}, func(r *flow.Rule) {
				table.Delete(r)
				slow[slices.Index(slow, r)] = nil
				check()
			})
		}
	}
}

func TestWhereTheSourcesPutAnEntry(t *testing.T) {
	const free = 0
	for _, c := range []struct {
		why         string
		driver      profiles.Driver
		slots       []int
		priority    int
		slot, moved int
	}{
		{"it stays where it is created", profiles.Holes, []int{9, free, free, 5}, 7, 1, 0},
		{"it takes the last hole of another gap", profiles.Holes, []int{9, free, 8, free, free, 5}, 7, 4, 0},
		{"the slot of its creation is no hole", profiles.Holes, []int{9, free, 8, 6, 5, 4}, 7, 3, 3},
		{"it follows its equals", profiles.Holes, []int{free, 9, free, 7, 5, 4, 3}, 7, 3, 1},
		{"a full slice must do", profiles.Holes, append([]int{free}, slices.Repeat([]int{9}, sliceSize-1)...), 7, sliceSize - 1, sliceSize - 1},
		{"each priority has five slots", profiles.GroupHoles, []int{9, 9}, 7, 5, 0},
		{"a short gap fills from its start", profiles.GroupHoles, []int{9, free, free, free, free, 5}, 7, 1, 0},
		{"it looks back if the rest is taken", profiles.GroupHoles, []int{9, free, free, free, free, 7, 5}, 7, 4, 0},
		{"the farther hole", profiles.GroupHoles, []int{free, 9, 6, 5, 5, 4}, 7, 2, 3},
	} {
		table := NewTable(broadcom(t, "driver: "+string(c.driver)), 1000)
		for slot, priority := range c.slots {
			if priority != free {
				table.Put(slot, rule(priority, slot))
			}
		}
		if slot, moved := table.Place(uint16(c.priority)); slot != c.slot || moved != c.moved {
			t.Errorf("%s: %s: slot %d and %d moves, want %d and %d", c.driver, c.why, slot, moved, c.slot, c.moved)
		}
	}
}

func TestWithoutADriverTheCostsAreThoseOfSchemePlain(t *testing.T) {
	for _, kind := range []profiles.Kind{profiles.None, profiles.Lower, profiles.Higher, profiles.Both} {
		p := must.Get(profiles.Load("../../profiles/testdata/v1.yaml"))
		p.Displacement.Kind, p.Displacement.Step = kind, 2
		plain := must.Get(tcam.New(tcam.Config{Placement: "plain", Profile: p, Capacity: 40}))
		model, total := NewSwitch(p, 40), 0.0
		step := func(old, r *flow.Rule, command flow.Command) {
			s := backends.Step{Old: old, New: r, Mod: &flow.Mod{Command: command}}
			work, _ := model.Step(s)
			total += work.Time
			must.Get(plain.Apply(t.Context(), []backends.Step{s}))
			if want := plain.Stats().Cost; math.Abs(total/want-1) > 1e-9 {
				t.Fatalf("%s, %v to %v: %v ms in all, want %v", kind, old, r, total, want)
			}
		}
		churn(1, 40, func(r *flow.Rule) {
			step(nil, r, flow.Add)
			step(r, r, flow.ModifyStrict)
			step(r, r, flow.Add)
		}, func(r *flow.Rule) { step(r, nil, flow.DeleteStrict) })
	}
}

func TestRefusals(t *testing.T) {
	table := NewTable(broadcom(t, "driver: holes"), 2)
	table.Load([]*flow.Rule{rule(1, 1), rule(2, 2)})
	for name, do := range map[string]func(*flow.Rule) (Work, bool){"add": table.Add, "delete": table.Delete, "modify": table.Modify} {
		if work, ok := do(rule(1, 3)); ok || work != (Work{}) || table.Len() != 2 {
			t.Errorf("%s: %+v, %v, and %d rules", name, work, ok, table.Len())
		}
	}
}

// BenchmarkChurn deletes and adds a rule among 30,000.
func BenchmarkChurn(b *testing.B) {
	for _, driver := range drivers {
		b.Run(string(driver), func(b *testing.B) {
			rng := rand.New(rand.NewPCG(1, 1))
			rules := make([]*flow.Rule, 30_000)
			for i := range rules {
				rules[i] = rule(rng.IntN(1<<16), i)
			}
			table := NewTable(broadcom(b, "driver: "+string(driver)), len(rules)*100/95)
			table.Load(rules)
			for b.Loop() {
				r := rules[rng.IntN(len(rules))]
				table.Delete(r)
				r.Priority = uint16(rng.IntN(1 << 16))
				table.Add(r)
			}
		})
	}
}
