package flow

import (
	"iter"
	"slices"
)

// A controller that deletes by cookie or by address sends many non-strict mods
// of one shape, and each would have to try every rule. A flow table therefore
// counts its scans by shape, and builds a sieve for a shape that keeps coming.
const (
	minSieved     = 256 // rules; fewer are scanned as fast
	scansPerSieve = 64  // about what it costs to build one
	maxSieves     = 8
	maxShapes     = 64 // that are counted
)

// A sieve groups the entries of a flow table by the bits that mods of one shape
// select on. A group may also list places that its rule has since left, so that
// a removal costs nothing.
type sieve struct {
	shape  shape
	groups map[uint64][]uint32 // places in flowTable.entries, by hash
	listed int                 // places ever added
}

// A shape is the masks of a mod. Its match wants a one in every masked bit.
type shape struct {
	match  Match
	cookie uint64
}

func shapeOf(m *Mod) shape {
	var b Builder
	for w := range m.Match.Words() {
		b.put(w.Key, w.Mask, ternary{w.Mask, w.Mask})
	}
	return shape{b.Match(), m.CookieMask}
}

// hash is the same for a mod of this shape and for every rule that it selects.
func (s *shape) hash(r *Rule) uint64 {
	h := r.Cookie & s.cookie
	for w := range s.match.Words() {
		h = mix(h^headSeeds[0], r.Match.word(w.Key).value&w.Mask^headSeeds[1])
	}
	return h
}

func (s *sieve) add(r *Rule, place uint32) {
	h := s.shape.hash(r)
	s.groups[h] = append(s.groups[h], place)
	s.listed++
}

// group returns, in order, the places of the entries that hash as r does.
func (s *sieve) group(entries []entry, r *Rule) []uint32 {
	h := s.shape.hash(r)
	places := slices.DeleteFunc(s.groups[h], func(i uint32) bool {
		return int(i) >= len(entries) || s.shape.hash(entries[i].rule) != h
	})
	if len(places) == 0 {
		delete(s.groups, h)
		return nil
	}
	slices.Sort(places)
	s.groups[h] = slices.Compact(places)
	return s.groups[h]
}

// placed tells the sieves that an entry holds another rule. One that has
// gathered too many stale places goes, until its shape earns it again.
func (ft *flowTable) placed(place uint32) {
	ft.sieves = slices.DeleteFunc(ft.sieves, func(s *sieve) bool {
		s.add(ft.entries[place].rule, place)
		return s.listed > 4*len(ft.entries)+minSieved
	})
}

// sieveFor returns the sieve for a mod's shape, or nil if the mod must scan.
func (ft *flowTable) sieveFor(m *Mod) *sieve {
	if len(ft.entries) < minSieved {
		return nil
	}
	wanted := shapeOf(m)
	if i := slices.IndexFunc(ft.sieves, func(s *sieve) bool { return s.shape == wanted }); i >= 0 {
		return ft.sieves[i]
	}
	if ft.scans == nil || len(ft.scans) == maxShapes {
		ft.scans = map[shape]int{}
	}
	if ft.scans[wanted]++; ft.scans[wanted] < scansPerSieve || len(ft.sieves) == maxSieves {
		return nil
	}
	delete(ft.scans, wanted)
	s := &sieve{shape: wanted, groups: map[uint64][]uint32{}}
	for i, e := range ft.entries {
		s.add(e.rule, uint32(i))
	}
	ft.sieves = append(ft.sieves, s)
	return s
}

// covered yields, in the table's order, the rules that a non-strict mod covers.
// It may leave out those that the mod's cookie does not select.
func (ft *flowTable) covered(m *Mod) iter.Seq[*Rule] {
	return func(yield func(*Rule) bool) {
		if s := ft.sieveFor(m); s != nil {
			for _, i := range s.group(ft.entries, &m.Rule) {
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
