package transform

import (
	"iter"

	"tailor/flow"
	"tailor/internal/index/overlap"
)

// A row is a list of rules in which to look for overlaps. It starts by scanning
// their outlines, which is quickest for a batch of the usual size, and turns to
// an index once its searches have averaged more than that would cost.
type row struct {
	rules    []*flow.Rule // nil where there is none yet
	outlines []outline
	index    overlap.Index
	indexed  bool
	credit   int // what scanning may still cost
}

// Costs, in comparisons of two outlines.
const (
	matchCost = 8   // comparing two whole matches
	indexCost = 512 // indexing one rule and looking one up
)

// An outline is the first two words of a match, which hold the IPv4 five-tuple.
// Rules whose outlines clash do not overlap.
type outline struct{ value, mask [2]uint64 }

func outlineOf(r *flow.Rule) (o outline) {
	for w := range r.Match.Words() {
		if w.Key >= uint64(len(o.value)) {
			break
		}
		o.value[w.Key], o.mask[w.Key] = w.Value, w.Mask
	}
	return o
}

// lastMeeting returns the index of the last outline that o does not clash with, or -1.
func (o outline) lastMeeting(others []outline) int {
	v0, v1, m0, m1 := o.value[0], o.value[1], o.mask[0], o.mask[1]
	for i := len(others) - 1; i >= 0; i-- {
		if r := &others[i]; (r.value[0]^v0)&r.mask[0]&m0|(r.value[1]^v1)&r.mask[1]&m1 == 0 {
			return i
		}
	}
	return -1
}

// reset makes the row n places long, all empty.
func (w *row) reset(n int) {
	w.rules, w.outlines = append(empty(w.rules), make([]*flow.Rule, n)...), append(w.outlines[:0], make([]outline, n)...)
	w.indexed, w.credit = false, indexCost*n/8
}

// fill puts a rule in an empty place.
func (w *row) fill(i int, r *flow.Rule) {
	w.rules[i], w.outlines[i] = r, outlineOf(r)
	if w.indexed {
		w.index.Add(i)
	}
}

// overlapping yields the places in [from, to) whose rules overlap r, last first.
// All those places must be filled.
func (w *row) overlapping(r *flow.Rule, from, to int) iter.Seq[int] {
	return func(yield func(int) bool) {
		w.credit += indexCost
		if w.credit < 0 && !w.indexed {
			w.index.Reset(w.rules)
			w.indexed = true
		}
		if w.indexed {
			w.index.Backward(r, from, to)(yield)
			return
		}
		for o, end := outlineOf(r), to; end > from; {
			i := from + o.lastMeeting(w.outlines[from:end])
			w.credit -= end - i + matchCost
			end = i
			if i >= from && w.rules[i].Match.Overlaps(&r.Match) && !yield(i) {
				return
			}
		}
	}
}
