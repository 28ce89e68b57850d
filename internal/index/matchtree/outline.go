package matchtree

import (
	"cmp"
	"math/bits"
	"slices"

	"tailor/flow"
)

// words is how many words of a match the tree looks at. The IPv4 five-tuple takes two.
const words = 4

// An outline is those words of a match. Rules whose outlines clash do not overlap.
type outline struct{ value, mask [words]uint64 }

func (o *outline) clashes(p *outline) bool {
	for w := range words {
		if (o.value[w]^p.value[w])&o.mask[w]&p.mask[w] != 0 {
			return true
		}
	}
	return false
}

// keepShared keeps the bits that p wants too.
func (o *outline) keepShared(p *outline) {
	for w := range words {
		o.mask[w] &= p.mask[w] &^ (o.value[w] ^ p.value[w])
	}
}

// A projection says which words of a match make its outline.
type projection struct {
	keys [words]uint64
	used int // of the keys
	// lossy says that some rule has further words, so outlines alone cannot prove an overlap.
	lossy bool
}

// projectionFor chooses the words in which a sample of the rules differ most.
func projectionFor(rules []*flow.Rule) projection {
	type tally struct {
		last     flow.Word
		variance int // bits in which one rule's word differed from the next's
	}
	const sampleSize = 256
	tallies := make([]tally, 0, 2*words)
	for i := 0; i < len(rules); i += 1 + len(rules)/sampleSize {
		for w := range rules[i].Match.Words() {
			at := slices.IndexFunc(tallies, func(t tally) bool { return t.last.Key == w.Key })
			if at < 0 {
				tallies = append(tallies, tally{last: w})
				continue
			}
			t := &tallies[at]
			t.variance += bits.OnesCount64((t.last.Value ^ w.Value) & t.last.Mask & w.Mask)
			t.last = w
		}
	}
	slices.SortStableFunc(tallies, func(a, b tally) int { return cmp.Compare(b.variance, a.variance) })
	p := projection{used: min(len(tallies), words)}
	for i := range p.used {
		p.keys[i] = tallies[i].last.Key
	}
	return p
}

// outline returns the outline of a match, and whether that is the whole of it.
func (p *projection) outline(m *flow.Match) (o outline, whole bool) {
	whole = true
	for w := range m.Words() {
		if i := slices.Index(p.keys[:p.used], w.Key); i >= 0 {
			o.value[i], o.mask[i] = w.Value, w.Mask
		} else {
			whole = false
		}
	}
	return o, whole
}
