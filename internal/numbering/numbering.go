// Package numbering chooses the priorities that one table of a stock switch sees.
//
// A stock switch keeps its TCAM sorted by priority, but only rules that overlap
// need an order. So tailor is free to give a rule any number that lies above the
// rules that it must win over and below those that must win over it. It takes the
// one that costs the switch's driver least (levels.go, slots.go, gaps.go). If no
// number is left, other rules move to make room (room.go, respace.go).
//
// The package does no I/O: it returns the operations for the caller to send.
package numbering

import (
	"cmp"
	"math"
	"slices"

	"tailor/flow"
	"tailor/internal/index/rank"
	"tailor/internal/stock"
	"tailor/profiles"
)

// Rules of priority 0 and 65535 keep it, since OpenFlow gives those a meaning of
// their own: the table-miss entry, and an exact match of OpenFlow 1.0.
const (
	lowest  = 1
	highest = math.MaxUint16 - 1
)

// An Entry is one rule on the switch.
type Entry struct {
	// Rule has the controller's priority. It is nil for a placeholder. The
	// caller may replace it by another with the same key.
	Rule *flow.Rule

	priority uint16     // that the switch sees
	held     *flow.Rule // the match with that priority, for the model of the driver
	height   int        // that priority, counted from the end at which the table is free
	slot     int        // in the index, or -1
	place    int        // in its level, or -1 once it is removed
}

// Priority returns the priority that the switch sees.
func (e *Entry) Priority() uint16 { return e.priority }

// A Kind is a kind of operation.
type Kind uint8

// The operations.
const (
	Add    Kind = iota // the entry comes at To
	Move               // the entry comes at To, and then goes at From
	Delete             // the placeholder goes at From
)

// An Op is one change that the switch must make. After each, the rules that overlap are in order.
type Op struct {
	Kind     Kind
	Entry    *Entry
	From, To uint16
}

// A strategy chooses a height within a span. reserve is the length of the longest
// chain of rules that are about to come beneath this one.
type strategy interface {
	choose(r *flow.Rule, within span, reserve int) (height int)
}

// A span is a range of heights, both ends included.
type span struct{ low, high int }

func (s span) empty() bool          { return s.low > s.high }
func (s span) clamp(height int) int { return min(max(height, s.low), s.high) }

// A Table numbers the rules of one table.
type Table struct {
	profile  *profiles.Profile
	capacity int
	// flip turns a priority into a height, and back. An add displaces the entries of lower height.
	flip uint16
	// forDriver is the strategy that suits the driver.
	forDriver strategy
	gaps      *gaps

	index          index
	levels         levels
	wanted         rank.Counts  // the controller's priorities, as heights
	ranks          int          // how many of those are in use
	driver         *stock.Table // a model of the switch's slots; nil unless its driver leaves holes
	heights        rank.Counts  // of all entries
	placeholders   []*Entry     // by rising height
	reserves       map[*flow.Rule]int
	usable         span // the heights that the switch takes
	noPlaceholders bool
	trend          trend
	// So many rules have been announced and are yet to come. With them, so many ranks will be in use.
	expected, expectedRanks int
	coming                  rank.Counts // their ranks, if the strategy aims at slots

	id   uint8
	ops  []Op
	time float64
}

// Config describes one table of a switch.
type Config struct {
	Table uint8
	// Profile is this table's.
	Profile *profiles.Profile
	// Capacity is 0 if unknown. It may be wrong in either direction.
	Capacity int
	// Min and Max are the priorities that the switch takes. A Max of 0 means 65535.
	Min, Max uint16
	// NoPlaceholders says that the table accepts none.
	NoPlaceholders bool
}

// Pinned reports whether a rule keeps this priority on the switch.
func Pinned(priority uint16) bool { return priority < lowest || priority > highest }

// Time returns what the profile predicts for all operations so far, in milliseconds.
func (t *Table) Time() float64 { return t.time }

// Tidy returns about budget operations for a pause of the controller, or none if there is nothing to do.
func (t *Table) Tidy(budget int) []Op { return nil }

// New returns the numbering of an empty table.
func New(c Config) *Table {
	profile, capacity := c.Profile, c.Capacity
	t := &Table{id: c.Table, profile: profile, capacity: capacity, noPlaceholders: c.NoPlaceholders}
	t.usable = span{max(int(c.Min), lowest), min(int(cmp.Or(c.Max, highest)), highest)}
	if profile.Displacement.Kind == profiles.Higher {
		t.flip = math.MaxUint16
		t.usable = span{math.MaxUint16 - t.usable.high, math.MaxUint16 - t.usable.low}
	}
	t.gaps = &gaps{t: t, latest: map[int]int{}}
	displaces := profile.Displacement.Kind != profiles.None && profile.Cost.Move > 0
	if displaces && profile.Driver.LeavesHoles() {
		t.driver = stock.NewTable(profile, capacity)
	}
	// A driver that shifts every entry, even of the rule's own priority, offers no lever.
	shiftsAll := profile.Variant.MovesEqual && !profile.Driver.LeavesHoles() && !profile.Driver.MovesGroups()
	switch {
	case !displaces:
		t.forDriver = t.gaps
	case shiftsAll:
		t.forDriver = unchanged{t}
	case profile.Driver.LeavesHoles():
		t.forDriver = slots{t}
	case profile.Driver.MovesGroups():
		t.forDriver = fewLevels{t}
	default:
		t.forDriver = largeLevels{t}
	}
	return t
}

// strategy returns the one for a table of so many rules with so many different priorities.
// If the controller shares few priorities among many rules, a driver that moves one entry
// for each has little to gain, and keeping the controller's order never needs a move.
func (t *Table) strategy(rules, ranks int) strategy {
	const fewRanks, manyEach = 64, 4
	if t.profile.Driver.MovesGroups() && ranks > 0 && ranks <= fewRanks && rules >= manyEach*ranks {
		return t.gaps
	}
	return t.forDriver
}

func (t *Table) choose(r *flow.Rule, within span, reserve int) int {
	ranks := t.ranks
	if t.expected > 0 {
		ranks = t.expectedRanks
	}
	return t.strategy(t.wanted.Total()+t.expected, ranks).choose(r, within, reserve)
}

// count notes that a rule has come (n is 1) or gone (n is -1).
func (t *Table) count(r *flow.Rule, n int) {
	rank := uint16(t.rank(r))
	above, through := t.wanted.Span(rank)
	if before := through - above; before == 0 || before+n == 0 {
		t.ranks += n
	}
	t.wanted.Add(rank, n)
}

// rank returns the controller's priority of a rule, as a height.
func (t *Table) rank(r *flow.Rule) int { return int(r.Priority ^ t.flip) }

func pinned(r *flow.Rule) bool { return Pinned(r.Priority) }

// Add numbers a new rule. It returns its entry and the operations, of which one adds it.
// A nil entry declines: the caller must drop the table and ignore the operations.
func (t *Table) Add(r *flow.Rule) (*Entry, []Op) {
	t.ops = nil
	reserve := t.reserves[r]
	defer func() { t.expected = max(t.expected-1, 0) }()
	height := t.rank(r)
	announced := t.coming.Total() > 0
	if announced {
		t.coming.Add(uint16(height), -1)
	}
	if !pinned(r) {
		if !announced {
			t.trend.follow(t, r)
		}
		within := t.makeRoom(r)
		if within.empty() {
			return nil, t.ops
		}
		height = t.choose(r, within, reserve)
	}
	t.freeSlot()
	e := &Entry{Rule: r}
	t.add(e, height)
	return e, t.ops
}

func (t *Table) add(e *Entry, height int) {
	t.enter(e, height)
	t.ops = append(t.ops, Op{Kind: Add, Entry: e, To: e.Priority()})
}

// move puts the copy in before it takes the original out, as the switch will.
func (t *Table) move(e *Entry, height int) {
	t.freeSlot()
	from := e.Priority()
	t.reposition(e, height)
	t.ops = append(t.ops, Op{Kind: Move, Entry: e, From: from, To: e.Priority()})
}

func (t *Table) reposition(e *Entry, height int) {
	old := e.held
	t.levels.remove(e)
	t.hold(e, height)
	t.index.follow(e)
	t.release(old)
}

// Adopt takes in an entry that the switch holds at any priority. A nil rule is a placeholder.
// It returns nil, and changes nothing, if r would be out of order with a rule that it overlaps.
func (t *Table) Adopt(r *flow.Rule, priority uint16) *Entry {
	if r != nil && !t.admits(r, priority) {
		return nil
	}
	e, time := &Entry{Rule: r}, t.time
	t.enter(e, int(priority^t.flip))
	t.time = time
	return e
}

func (t *Table) enter(e *Entry, height int) {
	e.slot = -1
	t.hold(e, height)
	if e.Rule == nil {
		at, _ := slices.BinarySearchFunc(t.placeholders, height, byHeight)
		t.placeholders = slices.Insert(t.placeholders, at, e)
		return
	}
	t.count(e.Rule, 1)
	t.gaps.latest[t.rank(e.Rule)] = height
	if !pinned(e.Rule) {
		t.index.add(e)
	}
}

func byHeight(e *Entry, height int) int { return e.height - height }

func (t *Table) hold(e *Entry, height int) {
	e.height, e.held = height, &flow.Rule{Table: t.id, Priority: uint16(height) ^ t.flip, Match: placeholder}
	e.priority = e.held.Priority
	if e.Rule != nil {
		e.held.Match = e.Rule.Match
	}
	t.levels.add(e)
	if t.driver != nil {
		if t.driver.Full() {
			t.driver.Enlarge() // it is for the switch to say that it is full
		}
		work, _ := t.driver.Add(e.held)
		t.time += work.Time
	} else {
		t.time += t.profile.AddTime(t.position(height), 0)
	}
	t.heights.Add(uint16(height), 1)
}

// position returns what an entry at a height displaces, on a driver that keeps its table packed.
func (t *Table) position(height int) profiles.Position {
	above, through := t.heights.Span(uint16(height))
	below := t.heights.Total() - through
	switch {
	case t.profile.Driver.MovesGroups():
		below, above = t.levels.from(height), len(t.levels)-t.levels.from(height+1)
	case t.profile.Variant.MovesEqual:
		below += through - above
	}
	if t.flip != 0 {
		above, below = below, above
	}
	return profiles.Position{Lower: below, Equal: t.heights.Total() - above - below, Higher: above}
}

func (t *Table) release(held *flow.Rule) {
	height := held.Priority ^ t.flip
	t.heights.Add(height, -1)
	if t.driver != nil {
		work, _ := t.driver.Delete(held)
		t.time += work.Time
	} else {
		t.time += t.profile.DeleteTime(t.position(int(height)))
	}
}

// removed reports whether the entry has left its table.
func (e *Entry) removed() bool { return e.place < 0 }

// Remove takes out an entry that the switch deletes, or whose add it has refused.
// The caller sends the operations, which are on placeholders, after the delete.
func (t *Table) Remove(e *Entry) []Op {
	t.remove(e)
	return nil
}

func (t *Table) remove(e *Entry) {
	t.levels.remove(e)
	t.release(e.held)
	e.place = -1
	if e.Rule == nil {
		t.placeholders = slices.DeleteFunc(t.placeholders, func(other *Entry) bool { return other == e })
		return
	}
	t.count(e.Rule, -1)
	t.index.remove(e)
}
