package numbering

import (
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"tailor/flow"
	"tailor/internal/must"
	"tailor/internal/stock"
	"tailor/profiles"
)

var drivers = []profiles.Driver{profiles.Shift, profiles.Groups, profiles.Holes, profiles.GroupHoles}

func profile(driver profiles.Driver, kind profiles.Kind, variant profiles.Variant) *profiles.Profile {
	return &profiles.Profile{
		Name: fmt.Sprint(driver, " ", kind, " ", variant), Driver: driver, Variant: variant,
		Cost: profiles.Cost{Add: 1.09, Delete: 2, Move: 0.146, DeleteMove: 0.146}, Displacement: profiles.Displacement{Kind: kind},
	}
}

// asInSource returns the profile of a driver without a variant. No driver stands for a switch that displaces nothing.
func asInSource(driver profiles.Driver) *profiles.Profile {
	if driver == "" {
		return profile("", profiles.None, profiles.Variant{})
	}
	return profile(driver, profiles.Lower, profiles.Variant{})
}

func everyProfile() (all []*profiles.Profile) {
	for _, driver := range drivers {
		all = append(all, asInSource(driver), profile(driver, profiles.Higher, profiles.Variant{}),
			profile(driver, profiles.Lower, profiles.Variant{Hole: profiles.FirstHole}),
			profile(driver, profiles.Both, profiles.Variant{Hole: profiles.LastHole, MovesEqual: true}))
	}
	return append(all, asInSource(""))
}

// A bench is a table with the switch that makes its operations, and the switch that gets the rules directly.
type bench struct {
	testing.TB
	*Table
	config Config
	// checks says to compare each operation with every entry, which is the slow model.
	checks bool

	entries        []*Entry // of the rules
	held           map[*Entry]uint16
	behind, alone  *stock.Table
	spent, direct  float64
	moves, inPause int
}

// newBench returns an empty switch that really has so many slots.
func newBench(tb testing.TB, c Config, slots int) *bench {
	return &bench{
		TB: tb, Table: New(c), config: c, held: map[*Entry]uint16{},
		behind: stock.NewTable(c.Profile, slots), alone: stock.NewTable(c.Profile, slots),
	}
}

func (b *bench) fatalf(format string, args ...any) {
	b.Helper()
	c := b.config
	b.Fatalf("%s, capacity %d, priorities %d to %d: %s", c.Profile.Name, c.Capacity, c.Min, c.Max, fmt.Sprintf(format, args...))
}

func onSwitch(e *Entry, priority uint16) *flow.Rule {
	if e.Rule == nil {
		return &flow.Rule{Match: placeholder, Priority: priority}
	}
	return &flow.Rule{Match: e.Rule.Match, Priority: priority}
}

// conflict returns an entry beside which one cannot be held at a priority, if there is any.
func (b *bench) conflict(e *Entry, priority uint16) *Entry {
	for other, at := range b.held {
		switch r := e.Rule; {
		case at == priority && onSwitch(e, at).Match == onSwitch(other, at).Match:
			return other
		case r == nil || other.Rule == nil || other.Rule.Priority == r.Priority || !other.Rule.Match.Overlaps(&r.Match):
		case cmp.Compare(priority, at) != cmp.Compare(r.Priority, other.Rule.Priority):
			return other
		}
	}
	return nil
}

func (b *bench) check(op Op) {
	b.Helper()
	if at, held := b.held[op.Entry]; held != (op.Kind != Add) || held && at != op.From {
		b.fatalf("%+v does not fit an entry that is held %v at %d", op, held, at)
	}
	r := op.Entry.Rule
	keeps := r != nil && Pinned(r.Priority)
	inRange := !Pinned(op.To) && op.To >= b.config.Min && op.To <= cmp.Or(b.config.Max, highest)
	switch {
	case op.Kind == Delete && r != nil, op.Kind == Move && r == nil, op.Kind == Add && r == nil && b.config.NoPlaceholders:
		b.fatalf("%+v is not for %v", op, r)
	case op.Kind == Delete:
	case keeps && op.To != r.Priority, !keeps && !inRange:
		b.fatalf("%v gets priority %d", r, op.To)
	case b.checks && b.conflict(op.Entry, op.To) != nil:
		other := b.conflict(op.Entry, op.To)
		b.fatalf("%v is at %d, and %v at %d", r, op.To, other.Rule, b.held[other])
	}
}

func (b *bench) run(ops []Op) {
	b.Helper()
	for _, op := range ops {
		b.check(op)
		delete(b.held, op.Entry)
		if op.Kind != Delete {
			work, ok := b.behind.Add(onSwitch(op.Entry, op.To))
			if !ok {
				b.fatalf("%+v does not fit", op)
			}
			b.spent, b.held[op.Entry] = b.spent+work.Time, op.To
		}
		if op.Kind != Add {
			work, _ := b.behind.Delete(onSwitch(op.Entry, op.From))
			b.spent += work.Time
		}
		if op.Kind == Move {
			b.moves++
		}
	}
}

// added takes note of the controller's rules.
func (b *bench) added(entries ...*Entry) {
	for _, e := range entries {
		work, _ := b.alone.Add(e.Rule)
		b.entries, b.direct = append(b.entries, e), b.direct+work.Time
	}
}

// add reports whether the table has taken the rule.
func (b *bench) add(r *flow.Rule) bool {
	b.Helper()
	e, ops := b.Add(r)
	if e != nil {
		b.run(ops)
		b.added(e)
	}
	return e != nil
}

func (b *bench) mustAdd(rules ...*flow.Rule) {
	b.Helper()
	for _, r := range rules {
		if !b.add(r) {
			b.fatalf("it declines %v among %d rules", r, len(b.entries))
		}
	}
}

// load adds rules as a batch, and reports whether the table has taken them.
func (b *bench) load(rules []*flow.Rule) bool {
	b.Helper()
	entries, ops, ok := b.Load(rules)
	if ok {
		b.run(ops)
		b.added(entries...)
		return true
	}
	b.Expect(rules)
	return !slices.ContainsFunc(rules, func(r *flow.Rule) bool { return !b.add(r) })
}

// remove deletes the i-th rule.
func (b *bench) remove(i int) {
	b.Helper()
	e := b.entries[i]
	b.entries = slices.Delete(b.entries, i, i+1)
	work, _ := b.behind.Delete(onSwitch(e, b.held[e]))
	alone, _ := b.alone.Delete(e.Rule)
	b.spent, b.direct = b.spent+work.Time, b.direct+alone.Time
	delete(b.held, e)
	b.run(b.Remove(e))
}

// pause lets the table finish its work.
func (b *bench) pause() {
	b.Helper()
	for calls := 0; ; calls++ {
		ops := b.Tidy(8)
		if len(ops) == 0 {
			return
		}
		if calls > 10*(len(b.entries)+b.config.Capacity+1000) {
			b.fatalf("its work for a pause has no end")
		}
		b.run(ops)
		b.inPause += len(ops)
	}
}

// restart replaces the table by one that adopts what the switch holds.
func (b *bench) restart() {
	b.Helper()
	old, held := slices.Concat(b.entries, b.Placeholders()), b.held
	b.Table, b.entries, b.held = New(b.config), nil, map[*Entry]uint16{}
	for _, was := range old {
		e := b.Adopt(was.Rule, held[was])
		if e == nil {
			b.fatalf("it does not adopt %v", was.Rule)
		}
		b.held[e] = e.Priority()
		if e.Rule != nil {
			b.entries = append(b.entries, e)
		}
	}
}

// shift gives the i-th rule another priority, and deletes it unless it may stay where it is.
func (b *bench) shift(i int, priority uint16) {
	b.Helper()
	was := b.entries[i]
	at, shifted := b.held[was], &flow.Rule{Match: was.Rule.Match, Priority: priority}
	b.entries = slices.Delete(b.entries, i, i+1)
	delete(b.held, was)
	b.alone.Delete(was.Rule)
	b.run(b.Remove(was))
	keepsPin := Pinned(priority) == Pinned(at) && (!Pinned(at) || at == priority)
	mayStay := keepsPin && b.conflict(&Entry{Rule: shifted}, at) == nil
	e := b.Adopt(shifted, at)
	if (e != nil) != mayStay {
		b.fatalf("%v may stay at %d: %v, but Adopt returns %v", shifted, at, mayStay, e)
	}
	if e == nil {
		b.behind.Delete(onSwitch(was, at))
		return
	}
	b.held[e] = at
	b.added(e)
}

func (b *bench) holds(r *flow.Rule) bool {
	_, held := b.alone.Slot(r)
	return held
}

// randomRule returns a rule with prefixes shorter than so many bits. The fewer, the more rules overlap.
func randomRule(rng *rand.Rand, bits int) *flow.Rule {
	priority := 1 + rng.IntN(3000)
	if rng.IntN(8) == 0 {
		priority = []int{0, math.MaxUint16, 1 + rng.IntN(3), highest - rng.IntN(3)}[rng.IntN(4)]
	}
	match := fmt.Sprintf("ip,nw_src=%d.0.0.0/%d,nw_dst=%d.0.0.0/%d", rng.IntN(256), rng.IntN(bits), rng.IntN(256), rng.IntN(bits))
	return &flow.Rule{Priority: uint16(priority), Match: must.Get(flow.ParseMatch(match))}
}

// wander makes random calls until the table declines, and returns how many it has made.
func (b *bench) wander(rng *rand.Rand, slots, bits, calls int) int {
	for call := range calls {
		addsInTen := []int{9, 6, 9, 2}[call*4/calls]
		r := randomRule(rng, bits)
		switch roll := rng.IntN(200); {
		case b.holds(r):
		case roll == 0:
			b.restart()
		case roll < 3:
			b.pause()
		case roll < 8:
			b.run(b.Tidy(1 + rng.IntN(20)))
		case roll < 16 && len(b.entries) > 0:
			i := rng.IntN(len(b.entries))
			if to := b.entries[i].Rule.Priority + uint16(rng.IntN(40)); !b.holds(&flow.Rule{Match: b.entries[i].Rule.Match, Priority: to}) {
				b.shift(i, to)
			}
		case roll < 19 || call == 0 && roll < 100:
			var batch flow.Table
			for range min(rng.IntN(30), slots-len(b.entries)) {
				if r := randomRule(rng, bits); !b.holds(r) && batch.Get(r.Key()) == nil {
					batch.Commit(flow.Change{New: r})
				}
			}
			if roll == 18 {
				b.Expect(batch.Sorted()) // they never come
			} else if !b.load(batch.Sorted()) {
				return call
			}
		case rng.IntN(10) >= addsInTen && len(b.entries) > 0:
			b.remove(rng.IntN(len(b.entries)))
		case len(b.entries) < slots:
			if !b.add(r) {
				return call
			}
		case b.config.Capacity == slots:
			e, ops := b.Add(r)
			if e == nil {
				return call
			}
			if len(ops) != 1 || b.conflict(e, e.Priority()) != nil || len(b.Remove(e)) > 0 {
				b.fatalf("a full table takes %v by %+v", r, ops)
			}
		}
	}
	return calls
}

const seeds = uint64(8)

func TestRulesThatOverlapStayInOrder(t *testing.T) {
	const calls = 400
	made, wanted := 0, 0
	for i, p := range everyProfile() {
		for seed := range seeds {
			rng := rand.New(rand.NewPCG(seed, uint64(i)))
			slots, bits := []int{12, 70, 280}[rng.IntN(3)], []int{2, 5, 9}[rng.IntN(3)]
			c, real := Config{Profile: p, Capacity: slots, NoPlaceholders: rng.IntN(6) == 0}, slots
			if rng.IntN(4) == 0 {
				c.Capacity, real = []int{0, slots / 2}[rng.IntN(2)], 0
			}
			if rng.IntN(3) == 0 {
				c.Min = uint16(rng.IntN(100))
				c.Max = c.Min + uint16([]int{5, 60, 250, 4000}[rng.IntN(4)])
			}
			b := newBench(t, c, real)
			b.checks = true
			if n := b.wander(rng, slots, bits, calls); c.Max == 0 && len(b.entries) < c.Capacity {
				made, wanted = made+n, wanted+calls
			}
		}
	}
	if made < wanted*9/10 {
		t.Errorf("tables with numbers and slots to spare have declined after %d of %d calls", made, wanted)
	}
}

// With numbers and a free slot to spare, only the account makes a table decline. Here it has nothing to hold against it.
func TestThereIsAlwaysRoom(t *testing.T) {
	for i, p := range everyProfile() {
		p.Cost = profiles.Cost{Add: 1e-9, Move: 1e-9}
		for seed := range seeds / 2 {
			rng := rand.New(rand.NewPCG(seed, uint64(i)))
			const slots = 100
			b := newBench(t, Config{Profile: p, Capacity: slots, Max: []uint16{0, slots, 3 * slots}[seed%3]}, slots)
			b.checks = true
			for range 400 {
				b.account.balance = math.Inf(1)
				if r := randomRule(rng, 2+int(seed%5)); len(b.entries) < slots && rng.IntN(4) > 0 && !b.holds(r) {
					b.mustAdd(r)
				} else if len(b.entries) > 0 {
					b.remove(rng.IntN(len(b.entries)))
				}
			}
			if math.Abs(b.Time()/b.spent-1) > 1e-6 {
				b.fatalf("it reckons %g ms, and the switch has taken %g", b.Time(), b.spent)
			}
		}
	}
}
