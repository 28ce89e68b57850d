package transform

import (
	"iter"
	"math/bits"

	"tailor/flow"
)

// An outline is two words of a match. Rules whose outlines clash do
// not overlap, and a row of outlines is scanned several times faster than the
// matches themselves.
type outline struct{ value, mask [2]uint64 }

// A lens is the keys of the two words that outlines keep.
type lens [2]uint64

// lensFor chooses the words that tell most of a sample of pairs of moves apart.
// For IPv4 rules those are words 0 and 1, the five-tuple; but these say nothing
// about a table of IPv6 routes or Ethernet addresses.
func lensFor(moves []move) lens {
	const pairs = 64
	l := lens{0, 1}
	if len(moves) < pairs {
		return l
	}
	parted := map[uint64]uint64{} // for each word, a bit for each pair that it tells apart
	for i := range pairs {
		a, b := &moves[i*len(moves)/pairs], &moves[(i*7919+len(moves)/3)%len(moves)]
		for v := range a.rule.Match.Words() {
			for w := range b.rule.Match.Words() {
				if v.Key == w.Key && (v.Value^w.Value)&v.Mask&w.Mask != 0 {
					parted[v.Key] |= 1 << i
				}
			}
		}
	}
	for i := range l { // any choice gives the same plan, so the map's order does no harm
		for key, set := range parted {
			if other := parted[l[1-i]]; bits.OnesCount64(set|other) > bits.OnesCount64(parted[l[i]]|other) {
				l[i] = key
			}
		}
	}
	return l
}

func (l lens) outline(m *flow.Match) (o outline) {
	for w := range m.Words() {
		switch w.Key {
		case l[0]:
			o.value[0], o.mask[0] = w.Value, w.Mask
		case l[1]:
			o.value[1], o.mask[1] = w.Value, w.Mask
		}
	}
	return o
}

// lastMeeting returns the index of the last outline in a row that o may
// overlap, or -1.
func (o outline) lastMeeting(row []outline) int {
	v0, v1, m0, m1 := o.value[0], o.value[1], o.mask[0], o.mask[1]
	for i := len(row) - 1; i >= 0; i-- {
		if r := &row[i]; (r.value[0]^v0)&r.mask[0]&m0|(r.value[1]^v1)&r.mask[1]&m1 == 0 {
			return i
		}
	}
	return -1
}

// meetings yields the index of each outline in a row that o may overlap, last first.
func (o outline) meetings(row []outline) iter.Seq[int] {
	return func(yield func(int) bool) {
		for i := o.lastMeeting(row); i >= 0 && yield(i); {
			i = o.lastMeeting(row[:i])
		}
	}
}
