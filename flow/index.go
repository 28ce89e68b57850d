package flow

import (
	"hash/maphash"
	"math/bits"
	"math/rand/v2"
)

// A flowTable holds the rules of one table side by side, and finds them by key
// through an open-addressed index. It is several times smaller than a Go map
// with such long keys, and hashes each key once.
type flowTable struct {
	entries []entry
	cells   []cell // a power of two, and at least half of them empty

	indexes []*tupleIndex
	scans   map[tuple]int // by the non-strict mods that have no index
}

// An entry repeats the head of its rule's match, so that a wildcard mod can
// pass over most rules without following the pointer.
type entry struct {
	head [headWords]ternary
	rule *Rule
}

// A cell is at or after the place that its hash names, with no empty one between.
type cell struct {
	hash  uint32
	entry uint32 // one more than the index; zero if the cell is empty
}

// The seeds differ in every process, so no input can be built to collide.
var (
	tailSeed  = maphash.MakeSeed()
	headSeeds = [...]uint64{rand.Uint64(), rand.Uint64(), rand.Uint64(), rand.Uint64()}
)

func mix(a, b uint64) uint64 {
	hi, lo := bits.Mul64(a, b)
	return hi ^ lo
}

func hashKey(m *Match, priority uint16) uint32 {
	a := mix(m.head[0].value^headSeeds[0], m.head[0].mask^headSeeds[1])
	b := mix(m.head[1].value^headSeeds[2], m.head[1].mask^headSeeds[3])
	if m.tail != "" {
		a ^= maphash.String(tailSeed, m.tail)
	}
	return uint32(mix(a^uint64(priority), b))
}

// find returns the cell of a key, or the empty one where it belongs. The table
// must have cells.
func (ft *flowTable) find(hash uint32, m *Match, priority uint16) uint32 {
	mask := uint32(len(ft.cells) - 1)
	for at := hash & mask; ; at = (at + 1) & mask {
		c := ft.cells[at]
		if c.entry == 0 {
			return at
		}
		if c.hash == hash {
			if r := ft.entries[c.entry-1].rule; r.Priority == priority && r.Match == *m {
				return at
			}
		}
	}
}

func (ft *flowTable) get(m *Match, priority uint16) *Rule {
	if len(ft.entries) == 0 {
		return nil
	}
	if c := ft.cells[ft.find(hashKey(m, priority), m, priority)]; c.entry != 0 {
		return ft.entries[c.entry-1].rule
	}
	return nil
}

// put stores a rule in place of any with its key.
func (ft *flowTable) put(r *Rule) {
	if 2*len(ft.entries) >= len(ft.cells) {
		ft.grow()
	}
	hash := hashKey(&r.Match, r.Priority)
	c := &ft.cells[ft.find(hash, &r.Match, r.Priority)]
	if c.entry != 0 {
		ft.entries[c.entry-1].rule = r
	} else {
		ft.entries = append(ft.entries, entry{r.Match.head, r})
		*c = cell{hash, uint32(len(ft.entries))}
	}
	ft.placed(c.entry - 1)
}

func (ft *flowTable) grow() {
	old := ft.cells
	ft.cells = make([]cell, max(8, 2*len(old)))
	// Doubling here spares append its many smaller steps.
	ft.entries = append(make([]entry, 0, len(ft.cells)/2), ft.entries...)
	mask := uint32(len(ft.cells) - 1)
	for _, c := range old {
		if c.entry != 0 {
			at := c.hash & mask
			for ft.cells[at].entry != 0 {
				at = (at + 1) & mask
			}
			ft.cells[at] = c
		}
	}
}

// remove takes out the rule with r's key, if there is one. The last entry fills its place.
func (ft *flowTable) remove(r *Rule) {
	if len(ft.entries) == 0 {
		return
	}
	at := ft.cellOf(r)
	gone, last := ft.cells[at].entry, len(ft.entries)-1
	if gone == 0 {
		return
	}
	ft.cells[ft.cellOf(ft.entries[last].rule)].entry = gone
	ft.entries[gone-1] = ft.entries[last]
	ft.placed(gone - 1)
	ft.entries[last] = entry{}
	ft.entries = ft.entries[:last]
	ft.vacate(at)
}

func (ft *flowTable) cellOf(r *Rule) uint32 {
	return ft.find(hashKey(&r.Match, r.Priority), &r.Match, r.Priority)
}

// vacate empties a cell, and moves back each later one that a search would
// otherwise no longer reach.
func (ft *flowTable) vacate(hole uint32) {
	mask := uint32(len(ft.cells) - 1)
	for at := (hole + 1) & mask; ft.cells[at].entry != 0; at = (at + 1) & mask {
		if c := ft.cells[at]; (at-c.hash)&mask >= (at-hole)&mask {
			ft.cells[hole], hole = c, at
		}
	}
	ft.cells[hole] = cell{}
}
