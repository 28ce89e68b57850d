package tcam

import (
	"math/bits"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/index/overlap"
)

// tailor is this project's own placement. Its parts are these:
//
//   - Every rule has a home (tailor_home.go), and takes the legal free slot
//     nearest to it. That keeps the table nearly sorted, so reorders are rare,
//     and keeps free slots where rules have little choice.
//   - With no legal free slot, a shortest chain of moves makes one
//     (tailor_chain.go). Unlike FastUp's, it may run both ways.
//   - A reorder is resolved at the cut that the fewest rules must cross
//     (tailor_cut.go).
//   - The adds of a batch are drafted together before any is written
//     (tailor_batch.go, draft.go).
//   - The deletion cache offers the slots whose old content is closest
//     (tailor_cache.go).
//   - A table that has outgrown its layout is spread anew (tailor_respread.go).
type tailor struct {
	draft
	homes  homes
	search search
	cut    cut
	batch  *batch // only during apply

	former   []int32 // the slots of deleted rules, by a hash of the rule
	respread respread
}

// A request is a rule that needs a slot, with the slot that it would like and
// the weight that it gives to getting it.
type request struct {
	rule   *flow.Rule
	home   int
	weight int
}

// A very large table starts with some coarseSlots of its slots, evenly spaced,
// and takes more into use whenever half of those are filled. Memory and time
// then follow the rules rather than the capacity. No stride lies between 1 and
// minStride, so the rules placed coarsely are too few to be in the way afterwards.
const (
	coarseSlots = 2048
	minStride   = 32
	coarseFrom  = minStride * coarseSlots
	refinement  = 16 // how many times more slots each stage has
)

// firstStride returns a power of two, which every later stride divides.
func firstStride(capacity int) int {
	if capacity < coarseFrom {
		return 1
	}
	return 1 << (bits.Len(uint(capacity/coarseSlots)) - 1)
}

func newTailor(t *table) placement {

	return &tailor{draft: newDraft(t), homes: homes{size: t.size()}}
}

// expect takes more slots into use if n more rules would fill over half of them.
func (t *tailor) expect(n int) {
	finer := t.stride
	for finer > 1 && t.count+n > t.capacity/finer/2 {
		finer = nextStride(finer)
	}
	t.refine(finer)
}

func nextStride(stride int) int {
	if stride/refinement < minStride {
		return 1
	}
	return stride / refinement
}

// refine changes to a stride that divides the present one.
func (t *tailor) refine(finer int) {
	if finer == t.stride {
		return
	}
	stride, weights := t.stride/finer, t.weight
	t.resize(finer)
	t.draft, t.search, t.cut, t.homes.size = newDraft(t.table), search{}, cut{}, t.size()
	t.former, t.respread.pending = nil, nil
	for slot, w := range weights {
		t.weight[slot*stride] = w
	}
}

func (t *tailor) load(rules []*flow.Rule) {
	t.expect(len(rules))
	t.homes.enter(rules)
	t.layOut(rules, func(slot int, r *flow.Rule, weight int) {
		t.preload(slot, r)
		t.weight[slot] = uint8(weight)
	})
	t.respread.rules = t.count
	t.overlaps() // now, so that the first add is as quick as any
}

func (t *tailor) restore(entries []entry) error {
	t.expect(len(entries))
	for _, e := range entries {
		for e.slot%t.stride != 0 || e.slot/t.stride >= t.size() {
			t.refine(nextStride(t.stride))
		}
	}
	for _, e := range entries {
		t.occupy(e.slot/t.stride, e.rule)
	}
	for _, e := range entries {
		t.adopt(e.slot / t.stride)
	}
	return nil
}

// adopt weighs and counts the rule in a slot that the placement has not chosen.
func (t *tailor) adopt(slot int) {
	r, horizon := t.rules[slot], horizonOf(t.size())
	room := t.succ(r, slot, min(t.size(), slot+horizon)) - t.pred(r, max(0, slot-horizon), slot)
	t.weight[slot] = uint8(weigh(room, horizon))
	t.homes.count.Add(r.Priority, 1)
	t.homes.demand.Add(r.Priority, int(t.weight[slot]))
}

// layOut gives each of a table's rules its home and its weight. The rules come highest first.
func (t *tailor) layOut(rules []*flow.Rule, put func(slot int, r *flow.Rule, weight int)) {
	index, n := overlap.New(rules), len(rules)
	horizon := horizonOf(n)
	weights := make([]uint8, n)
	for i, r := range rules {
		room := index.FirstLower(r, i, min(n, i+horizon)) - index.LastHigher(r, max(0, i-horizon), i)
		weights[i] = uint8(weigh(room, horizon))
		t.homes.demand.Add(r.Priority, int(weights[i]))
	}
	demand, slot := 0, -1
	for i, r := range rules {
		w := int(weights[i])
		slot = span{slot + 1, t.size() - n + i}.clamp(t.homes.at(span{i, i + 1}, span{demand, demand + w}))
		put(slot, r, w)
		demand += w
	}
}

func (t *tailor) add(r *flow.Rule) { t.apply([]backends.Step{{New: r}}) }

func (t *tailor) remove(slot int) {
	t.homes.leave(t.rules[slot].Priority, int(t.weight[slot]))
	t.noteDeleted(slot)
	t.erase(slot)
}

// place drafts r into the table, as near to home as it cheaply can. It returns the weight that it gives r.
func (t *tailor) place(r *flow.Rule, home int) (weight int) {
	// The searches stop at a horizon, since a nearer free slot nearly always serves.
	horizon := horizonOf(t.size())
	near := span{max(home-horizon, 0), min(home+horizon, t.size()-1)}
	pred, succ := t.pred(r, near.lo, t.size()), t.succ(r, 0, near.hi+1)
	if t.holeNear(home, pred, succ) < 0 {
		if pred < near.lo {
			pred = t.pred(r, 0, near.lo)
		}
		if succ > near.hi {
			succ = t.succ(r, near.hi+1, t.size())
		}
	}
	q, paid := request{r, home, weigh(succ-pred, horizon)}, t.paid
	switch {
	case succ < pred:
		t.meter.stats.Reorders++
		t.reorder(q, pred, succ)
	case !t.makeWay(q, pred, succ):
		t.placeBetween(q, pred, succ)
	}
	t.homes.demand.Add(r.Priority, q.weight)
	t.respread.waste += max(t.paid-paid-1, 0)
	return q.weight
}

// placeBetween drafts a new rule whose predecessor lies above its successor.
func (t *tailor) placeBetween(q request, pred, succ int) {
	slot := t.freeSlot(q, span{pred + 1, succ - 1})
	if slot < 0 {
		slot = t.evict(q, span{max(pred, 0), min(succ, t.size()-1)})
	}
	t.insert(slot, q.rule, q.weight)
}

// freeSlot returns the best free slot in a legal span, or -1.
func (t *tailor) freeSlot(q request, legal span) int {
	if legal.lo > legal.hi {
		return -1
	}
	at := legal.clamp(q.home)
	above, below := t.holeAbove(at), t.holeBelow(at)
	slot := above
	switch {
	case !legal.has(above) && !legal.has(below):
		return -1
	case !legal.has(above):
		slot = below
	case legal.has(below):
		// A side with more room has fewer overlapping rules, and is safer to stray into.
		harmAbove, harmBelow := t.homes.stray(above, q.home), t.homes.stray(below, q.home)
		roomAbove, roomBelow := float64(at-legal.lo+1), float64(legal.hi-at+1)
		if harmBelow*harmBelow*roomAbove <= harmAbove*harmAbove*roomBelow {
			slot = below
		}
	}
	return t.cheapest(q.rule, slot, legal)
}
