package transform

import (
	"iter"

	"tailor/flow"
)

// An outline is two words of a match. Rules whose outlines clash do
// not overlap, and a row of outlines is scanned several times faster than the
// matches themselves.
type outline struct{ value, mask [2]uint64 }

// outlineOf keeps words 0 and 1, which hold the IPv4 five-tuple.
func outlineOf(m *flow.Match) (o outline) {
	for w := range m.Words() {
		if w.Key >= 2 {
			break
		}
		o.value[w.Key], o.mask[w.Key] = w.Value, w.Mask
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
