// Package matchtree finds the best-scored rule among those that overlap a given
// one, without visiting them all.
//
// In a firewall the pairs of rules that overlap grow with the square of its
// size, so anything that lists them is quadratic. Ordering a batch and measuring
// a dependency chain need only a maximum over those pairs. A [Tree] divides the
// rules by header bits, like a k-d tree, and a search skips each subtree that
// contradicts the rule or has no better score than the best so far.
//
// The tree starts as one list, and divides a leaf only after searches have spent
// as long on it as dividing takes. A few searches so cost no more than a scan.
package matchtree

import (
	"iter"
	"math"

	"tailor/flow"
)

// A Tree holds rules, numbered from 0 in the order of their arrival, and a score
// for each. Searches do not see a rule whose score is 0. It is not safe for
// concurrent use, not even by readers.
type Tree struct {
	projection
	root   node
	rules  []*flow.Rule
	places []place // by number
	buffer []entry // the root's first entries, kept for the next Reset
}

// A node sums up the rules below it.
type node struct {
	shared     outline // the bits that they all want
	priorities Band
	best       int64 // at least their greatest score; a search makes it tighter
	parent     *node

	children *[3]node // nil in a leaf
	cut      cut

	entries []entry // of a leaf
	scanned int     // entries that searches have read here
}

type entry struct {
	outline
	score    int64
	number   int32
	priority uint16
}

// A place is where a rule's entry is.
type place struct {
	leaf  *node
	index int32
}

// A Band is a range of priorities, both ends included.
type Band struct{ lowest, highest int32 }

// Any is the band of all priorities.
func Any() Band { return Band{0, math.MaxUint16} }

// Above is the band of the priorities higher than r's.
func Above(r *flow.Rule) Band { return Band{int32(r.Priority) + 1, math.MaxUint16} }

// Below is the band of the priorities lower than r's.
func Below(r *flow.Rule) Band { return Band{0, int32(r.Priority) - 1} }

func (b Band) has(priority uint16) bool {
	return b.lowest <= int32(priority) && int32(priority) <= b.highest
}

func (b Band) meets(o Band) bool { return b.lowest <= o.highest && o.lowest <= b.highest }

// Reset makes the tree hold just these rules, each with the score that score
// gives for its number. They also decide which fields the tree divides by, so
// rules that are added later should be like them.
func (t *Tree) Reset(rules []*flow.Rule, score func(number int) int64) {
	clear(t.rules)
	clear(t.places)
	*t = Tree{projection: projectionFor(rules), rules: t.rules[:0], places: t.places[:0], buffer: t.buffer}
	if cap(t.buffer) < len(rules) {
		t.buffer = make([]entry, 0, len(rules))
	}
	t.root.entries = t.buffer
	for i, r := range rules {
		t.Add(r, score(i))
	}
}

// Add gives a rule the next number.
func (t *Tree) Add(r *flow.Rule, score int64) {
	o, whole := t.outline(&r.Match)
	t.lossy = t.lossy || !whole
	e := entry{outline: o, score: score, number: int32(len(t.rules)), priority: r.Priority}
	n := &t.root
	for ; n.children != nil; n = &n.children[n.cut.side(&e)] {
		n.include(&e)
	}
	n.include(&e)
	t.rules, t.places = append(t.rules, r), append(t.places, place{n, int32(len(n.entries))})
	n.entries = append(n.entries, e)
}

// include widens the node's summary to take in e.
func (n *node) include(e *entry) {
	p := int32(e.priority)
	if n.children == nil && len(n.entries) == 0 {
		n.shared, n.priorities, n.best = e.outline, Band{p, p}, e.score
		return
	}
	n.shared.keepShared(&e.outline)
	n.priorities = Band{min(n.priorities.lowest, p), max(n.priorities.highest, p)}
	n.best = max(n.best, e.score)
}

// Score returns a rule's score.
func (t *Tree) Score(number int) int64 {
	at := t.places[number]
	return at.leaf.entries[at.index].score
}

// SetScore changes a rule's score.
func (t *Tree) SetScore(number int, score int64) {
	at := t.places[number]
	at.leaf.entries[at.index].score = score
	for n := at.leaf; n != nil && n.best < score; n = n.parent {
		n.best = score
	}
}

// A search looks for the rules in a band that overlap a match and score more than floor.
type search struct {
	outline
	match *flow.Match
	band  Band
	floor int64
	found int32 // the rule that last raised the floor
	// yield, if not nil, is given each rule found. Otherwise each raises the floor.
	yield func(int) bool
}

// Best returns the number and the score of a best-scored rule among those in a
// band that overlap r, or -1 and 0.
//
// It is fast if the rules outside the band score 0, or lower than those inside.
// Otherwise their scores keep it from skipping subtrees.
func (t *Tree) Best(r *flow.Rule, band Band) (number int, score int64) {
	s := search{match: &r.Match, band: band, found: -1}
	t.start(&s)
	return int(s.found), s.floor
}

// Overlapping yields the numbers of the rules in a band that overlap r, in no
// particular order. The caller may set scores meanwhile, but neither add nor search.
func (t *Tree) Overlapping(r *flow.Rule, band Band) iter.Seq[int] {
	return func(yield func(int) bool) { t.start(&search{match: &r.Match, band: band, yield: yield}) }
}

func (t *Tree) start(s *search) {
	s.outline, _ = t.outline(s.match)
	if s.mayFindIn(&t.root) {
		t.visit(&t.root, s)
	}
}

func (s *search) mayFindIn(n *node) bool {
	return n.best > s.floor && !s.clashes(&n.shared) && s.band.meets(n.priorities)
}

func (t *Tree) visit(n *node, s *search) {
	if n.children == nil {
		if !n.worthDividing() {
			t.scan(n, s)
			return
		}
		t.divide(n, s)
	}
	// The most promising child goes first, since what it finds may rule out the others.
	a, b, c := &n.children[0], &n.children[1], &n.children[2]
	if a.best < b.best {
		a, b = b, a
	}
	if b.best < c.best {
		b, c = c, b
	}
	if a.best < b.best {
		a, b = b, a
	}
	for _, child := range [...]*node{a, b, c} {
		if s.mayFindIn(child) {
			t.visit(child, s)
		}
	}
	n.best = max(a.best, b.best, c.best)
}

func (t *Tree) scan(leaf *node, s *search) {
	leaf.scanned += len(leaf.entries)
	var best int64
	leaf.best = 0 // until yield raises a score here
	// The first two words differ most, so they nearly always decide.
	v0, v1, m0, m1 := s.value[0], s.value[1], s.mask[0], s.mask[1]
	entries := leaf.entries
	for i := range entries {
		e := &entries[i]
		best = max(best, e.score)
		if (e.value[0]^v0)&e.mask[0]&m0|(e.value[1]^v1)&e.mask[1]&m1 != 0 {
			continue
		}
		if s.clashes(&e.outline) || e.score <= s.floor || !s.band.has(e.priority) {
			continue
		}
		if t.lossy && !s.match.Overlaps(&t.rules[e.number].Match) {
			continue
		}
		if s.yield == nil {
			s.found, s.floor = e.number, e.score
		} else if !s.yield(int(e.number)) {
			s.floor = math.MaxInt64 // nothing scores more, so the search ends
		}
	}
	leaf.best = max(leaf.best, best)
}
