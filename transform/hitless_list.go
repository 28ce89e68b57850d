package transform

import (
	"iter"
	"math"
)

// A labelledList is a linked list of the numbers below some n, whose labels fall
// from its front to its end, so that two places compare in constant time. It is the
// order-maintenance list of Bender et al., and an insertion changes O(log n) labels
// on average.
type labelledList struct {
	// Item i is links[i+1]. The list is a ring through links[0], whose label is 0.
	links    []link
	labelled func(item int, label int64)
}

type link struct {
	before, after int32
	label         int64
}

const labelBits = 62

// newLabelledList returns an empty list, which reports every label that it gives or changes.
func newLabelledList(n int, labelled func(item int, label int64)) *labelledList {
	return &labelledList{make([]link, n+1), labelled}
}

// insertBefore puts item just before next, or at the end if next is -1.
func (l *labelledList) insertBefore(item, next int) {
	at, after := int32(item+1), int32(next+1)
	before := l.links[after].before
	low, high := l.links[after].label, int64(1)<<labelBits
	if before != 0 {
		high = l.links[before].label
	}
	l.links[at] = link{before, after, low}
	l.links[before].after, l.links[after].before = at, at
	if high-low < 2 {
		l.respace(at)
		return
	}
	l.setLabel(at, low+(high-low)/2)
}

// respace spreads the labels evenly over the smallest aligned range around a
// link that is sparse enough. The larger the range, the sparser it must be.
func (l *labelledList) respace(at int32) {
	const growth = 1.4 // a range of 2^k labels may hold growth^k links: a billion in all
	first, last, count := at, at, int64(1)
	for k := 1; ; k++ {
		size := int64(1) << k
		low := l.links[at].label &^ (size - 1)
		inRange := func(i int32) bool { return i != 0 && l.links[i].label&^(size-1) == low }
		for ; inRange(l.links[first].before); count++ {
			first = l.links[first].before
		}
		for ; inRange(l.links[last].after); count++ {
			last = l.links[last].after
		}
		if float64(count+1) > math.Pow(growth, float64(k)) {
			continue
		}
		for i := int64(1); i <= count; i++ {
			l.setLabel(last, low+size/(count+1)*i)
			last = l.links[last].before
		}
		return
	}
}

func (l *labelledList) setLabel(at int32, label int64) {
	l.links[at].label = label
	l.labelled(int(at-1), label)
}

// all yields the items from the front.
func (l *labelledList) all() iter.Seq[int] {
	return func(yield func(int) bool) {
		at := l.links[0].after
		for at != 0 && yield(int(at-1)) {
			at = l.links[at].after
		}
	}
}
