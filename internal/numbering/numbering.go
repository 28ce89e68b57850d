// Package numbering chooses the priorities that one table of a stock switch sees.
//
// A stock switch keeps its TCAM sorted by priority, but only rules that overlap
// need an order. So tailor is free to give a rule any number that lies above the
// rules that it must win over and below those that must win over it. A strategy takes
// the one that costs the switch's driver least (strategy.go). If no number is left,
// other rules move to make room (room.go, respace.go). An account of the costs tells
// when to give up (account.go).
//
// The package does no I/O: it returns the operations for the caller to send.
package numbering

import (
	"cmp"
	"math"

	"tailor/flow"
	"tailor/internal/index/rank"
	"tailor/internal/stock"
	"tailor/profiles"
)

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

// The priorities that are not pinned.
const (
	lowest  = 1
	highest = math.MaxUint16 - 1
)

// Pinned reports whether a rule keeps this priority on the switch. OpenFlow gives two
// a meaning of their own: the table-miss entry, and an exact match of OpenFlow 1.0.
func Pinned(priority uint16) bool { return priority < lowest || priority > highest }

// An Entry is one rule on the switch.
type Entry struct {
	// Rule has the controller's priority. It is nil for a placeholder. The
	// caller may replace it by another with the same key.
	Rule *flow.Rule

	held   *flow.Rule // the match with the priority that the switch sees
	height int        // that priority, counted from the end at which the table is free
	cell   int        // in the index, or -1
	place  int        // in its level, or -1 once it is removed

	// If the strategy aims at slots, these are the entry's, and its rule as the placer sees it.
	slot   int
	turned *flow.Rule
}

// Priority returns the priority that the switch sees.
func (e *Entry) Priority() uint16 { return e.held.Priority }

func (e *Entry) removed() bool { return e.place < 0 }

// A Kind is a kind of operation.
type Kind uint8

// The operations.
const (
	Add    Kind = iota // the entry comes at To
	Move               // the entry comes at To, and then goes at From
	Delete             // the placeholder goes at From
)

// An Op is one change that the switch must make. After each, the rules that overlap are in
// order, no two placeholders share a priority, and nor do two entries of one match.
type Op struct {
	Kind     Kind
	Entry    *Entry
	From, To uint16
}

// A span is a range of heights, both ends included.
type span struct{ low, high int }

func (s span) empty() bool          { return s.low > s.high }
func (s span) size() int            { return s.high - s.low + 1 }
func (s span) has(height int) bool  { return s.low <= height && height <= s.high }
func (s span) clamp(height int) int { return min(max(height, s.low), s.high) }
func (s span) and(o span) span      { return span{max(s.low, o.low), min(s.high, o.high)} }

// A Table numbers the rules of one table.
type Table struct {
	config Config
	// flip turns a priority into a height, and back. An add displaces the entries of lower height.
	flip   uint16
	usable span // the heights that the switch takes

	strategy strategy
	gaps     *gaps
	slots    *slots // the strategy, if it is that one

	index        index
	levels       levels
	placeholders []*Entry     // by rising height
	heights      rank.Counts  // of the entries
	wanted       rank.Counts  // the controller's priorities, as heights
	ranks        int          // how many of those are in use
	driver       *stock.Table // a model of the switch
	account      account

	expected int // how many rules have been announced, and are yet to come
	// reserves has, for each of those, the length of the longest chain of them beneath it.
	reserves map[flow.Key]int
	latest   []*flow.Rule // those that Add has numbered, until the strategy aims at slots
	// vacated has the slots that Remove has freed since the last operation, by height.
	vacated map[int][]int
	tidying tidying

	ops  []Op
	time float64
}

// New returns the numbering of an empty table.
func New(c Config) *Table {
	t := &Table{config: c, driver: stock.NewTable(c.Profile, c.Capacity), vacated: map[int][]int{}}
	t.account.direct = stock.NewTable(c.Profile, c.Capacity)
	t.usable = span{int(c.Min), int(cmp.Or(c.Max, highest))}.and(span{lowest, highest})
	if c.Profile.Displacement.Kind == profiles.Higher {
		t.flip = math.MaxUint16
		t.usable = span{math.MaxUint16 - t.usable.high, math.MaxUint16 - t.usable.low}
	}
	t.gaps = &gaps{t: t, latest: map[int]int{}}
	t.open()
	return t
}

// Time returns what the profile predicts for all operations so far, in milliseconds.
func (t *Table) Time() float64 { return t.time }

// Placeholders returns the placeholders that the table has. The caller must not change the list.
func (t *Table) Placeholders() []*Entry { return t.placeholders }

// rank returns the controller's priority of a rule, as a height.
func (t *Table) rank(r *flow.Rule) int { return int(r.Priority ^ t.flip) }

func (t *Table) priority(height int) uint16 { return uint16(height) ^ t.flip }

// rules counts the entries that are no placeholders.
func (t *Table) rules() int { return t.wanted.Total() }

// isFull reports whether the rules leave no slot to move through.
func (t *Table) isFull() bool { return t.config.Capacity > 0 && t.rules() >= t.config.Capacity }

// done returns the operations since its last call.
func (t *Table) done() (ops []Op) {
	ops, t.ops = t.ops, nil
	return ops
}

// Add numbers a new rule. It returns its entry and the operations, of which the last adds it.
//
// A nil entry declines, since no number is left or renumbering no longer pays. The caller
// must then drop the table, and put the controller's priorities back.
func (t *Table) Add(r *flow.Rule) (*Entry, []Op) {
	t.doubtCapacity()
	before := t.time
	height, ok := t.number(r)
	if !ok || t.givesUp(t.time-before) {
		return nil, nil
	}
	e := &Entry{Rule: r}
	t.add(e, height)
	t.settle(t.time - before)
	t.expected = max(t.expected-1, 0)
	return e, t.done()
}

// number returns the height for a new rule, and makes room there.
func (t *Table) number(r *flow.Rule) (height int, ok bool) {
	if Pinned(r.Priority) {
		return t.rank(r), true
	}
	reserve := t.reserves[r.Key()]
	t.reconsider(r)
	if t.slots == nil && t.config.Profile.Driver.LeavesHoles() {
		t.latest = append(t.latest[max(len(t.latest)-t.rules(), 0):], r)
	}
	if !t.isFull() {
		height, ok = t.strategy.aim(r)
		if ok {
			return height, true
		}
	}
	within := t.allowed(r)
	if within.empty() && !t.isFull() {
		within = t.makeRoom(r, within)
	}
	if within.empty() {
		return 0, false
	}
	return t.strategy.choose(r, within, reserve), true
}

// Expect announces rules that are added next, in this order. Some may never come.
func (t *Table) Expect(rules []*flow.Rule) {
	var movable []*flow.Rule
	for _, r := range rules {
		if !Pinned(r.Priority) {
			movable = append(movable, r)
		}
	}
	t.expected, t.reserves = len(movable), nil
	if t.index.live == 0 && t.slots == nil && len(movable) >= fewRules {
		t.become(t.strategyFor(movable))
	}
	t.strategy.expect(movable)
}

// Remove takes out an entry that the switch deletes, or whose add it has refused.
// The caller sends the operations, which are on placeholders, after the delete.
func (t *Table) Remove(e *Entry) []Op {
	before := t.time
	t.vacated[e.height] = append(t.vacated[e.height], t.remove(e))
	t.settle(t.time - before)
	t.trustCapacity()
	if len(t.levels) == 0 {
		t.open()
	}
	return t.done()
}

// Adopt takes in an entry that the switch holds at any priority. A nil rule is a placeholder.
// It returns nil, and changes nothing, if r would be out of order with a rule that it overlaps.
func (t *Table) Adopt(r *flow.Rule, priority uint16) *Entry {
	e, height := &Entry{Rule: r}, int(priority^t.flip)
	if r != nil && !t.admits(r, height) {
		return nil
	}
	t.doubtCapacity()
	before := t.time
	t.enter(e, height, t.occupyAgain)
	t.time = before
	t.account.unsettled = 0
	return e
}
