package flow

import (
	"iter"
	"slices"
)

// A controller that deletes by cookie or by address sends many non-strict mods
// with the same masks, and each would have to try every rule. As in tuple space
// search, one set of masks is called a tuple. A flow table counts its scans for
// each tuple, and builds a hash index for a tuple that keeps coming.
const (
	minIndexed    = 256 // rules; fewer are scanned as fast
	scansPerIndex = 64  // about what it costs to build one
	maxIndexes    = 8
	maxTuples     = 64 // that are counted
)

// A tupleIndex groups the entries of a flow table by the bits that one tuple
// selects. A removal does not update it, so a group may list stale places,
// which are dropped when the group is next read.
type tupleIndex struct {
	tuple  tuple
	groups map[uint64][]uint32 // places in flowTable.entries, by hash
	listed int                 // places ever added
}

// A tuple is the masks of a mod. Its match wants a one in every masked bit.
type tuple struct {
	match  Match
	cookie uint64
}

func tupleOf(m *Mod) tuple {
	var b Builder
	for w := range m.Match.Words() {
		b.put(w.Key, w.Mask, ternary{w.Mask, w.Mask})
	}
	return tuple{b.Match(), m.CookieMask}
}

// hash is the same for a mod of this tuple and for every rule that it selects.
func (x *tuple) hash(r *Rule) uint64 {
	h := r.Cookie & x.cookie
	for w := range x.match.Words() {
		h = mix(h^headSeeds[0], r.Match.word(w.Key).value&w.Mask^headSeeds[1])
	}
	return h
}

func (x *tupleIndex) add(r *Rule, place uint32) {
	h := x.tuple.hash(r)
	x.groups[h] = append(x.groups[h], place)
	x.listed++
}

// group returns, in order, the places of the entries that hash as r does.
func (x *tupleIndex) group(entries []entry, r *Rule) []uint32 {
	h := x.tuple.hash(r)
	places := slices.DeleteFunc(x.groups[h], func(i uint32) bool {
		return int(i) >= len(entries) || x.tuple.hash(entries[i].rule) != h
	})
	if len(places) == 0 {
		delete(x.groups, h)
		return nil
	}
	slices.Sort(places)
	x.groups[h] = slices.Compact(places)
	return x.groups[h]
}

// placed tells the indexes that an entry holds another rule. An index with too
// many stale places is dropped, and is built again if its tuple keeps coming.
func (ft *flowTable) placed(place uint32) {
	ft.indexes = slices.DeleteFunc(ft.indexes, func(x *tupleIndex) bool {
		x.add(ft.entries[place].rule, place)
		return x.listed > 4*len(ft.entries)+minIndexed
	})
}

// indexFor returns the index for a mod's tuple, or nil if the mod must scan.
func (ft *flowTable) indexFor(m *Mod) *tupleIndex {
	if len(ft.entries) < minIndexed {
		return nil
	}
	wanted := tupleOf(m)
	if i := slices.IndexFunc(ft.indexes, func(x *tupleIndex) bool { return x.tuple == wanted }); i >= 0 {
		return ft.indexes[i]
	}
	if ft.scans == nil || len(ft.scans) == maxTuples {
		ft.scans = map[tuple]int{}
	}
	ft.scans[wanted]++
	if ft.scans[wanted] < scansPerIndex || len(ft.indexes) == maxIndexes {
		return nil
	}
	delete(ft.scans, wanted)
	x := &tupleIndex{tuple: wanted, groups: map[uint64][]uint32{}}
	for i, e := range ft.entries {
		x.add(e.rule, uint32(i))
	}
	ft.indexes = append(ft.indexes, x)
	return x
}

// covered yields, in the table's order, the rules that a non-strict mod covers.
// It may leave out those that the mod's cookie does not select.
func (ft *flowTable) covered(m *Mod) iter.Seq[*Rule] {
	return func(yield func(*Rule) bool) {
		if x := ft.indexFor(m); x != nil {
			for _, i := range x.group(ft.entries, &m.Rule) {
				if r := ft.entries[i].rule; m.Match.Covers(&r.Match) && !yield(r) {
					return
				}
			}
			return
		}
		h := m.Match.head
		for _, e := range ft.entries {
			if h[0].excess(e.head[0])|h[1].excess(e.head[1]) == 0 && m.Match.Covers(&e.rule.Match) && !yield(e.rule) {
				return
			}
		}
	}
}
