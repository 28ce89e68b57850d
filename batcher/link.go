package batcher

import (
	"encoding/binary"
	"hash/maphash"
	"math/bits"
	"slices"

	"github.com/bits-and-blooms/bloom/v3"

	"tailor/flow"
)

const (
	// With these, a full filter says a wrong maybe about once in 1,400 times.
	bitsPerMod, hashesPerMod = 32, 3
	// maxWildcards bounds the work of trying each wildcard on each mod. Beyond
	// it all mods count as linked, which is slower to plan but never wrong.
	maxWildcards = 32
)

// A linker is RuleTailor's dependency detection. A Bloom filter answers "has
// this window touched the rule?"; only its maybes are checked exactly, so a
// false positive costs time and never correctness.
type linker struct {
	seed      maphash.Seed
	filters   [bits.UintSize]*bloom.BloomFilter // by the logarithm of the batch size
	hashes    []uint64
	linked    []bool
	wildcards []*flow.Mod
	maybes    map[uint64]bool
	first     map[flow.Key]int
}

func newLinker() linker {
	return linker{seed: maphash.MakeSeed(), maybes: map[uint64]bool{}, first: map[flow.Key]int{}}
}

func (l *linker) link(mods []*flow.Mod) Batch {
	l.linked = slices.Grow(l.linked[:0], len(mods))[:len(mods)]
	clear(l.linked)
	b := Batch{Mods: mods, Linked: l.linked}
	if len(mods) > 1 {
		if maybes := l.sift(mods); maybes > 0 {
			b.FalsePositives = maybes - l.confirm(mods)
		}
		l.linkWildcards(mods)
	}
	return b
}

// sift passes the strict mods through the filter, and counts its maybes.
func (l *linker) sift(mods []*flow.Mod) (maybes int) {
	size := bits.Len(uint(len(mods) - 1))
	if l.filters[size] == nil {
		l.filters[size] = bloom.New(bitsPerMod<<size, hashesPerMod)
	}
	filter := l.filters[size].ClearAll()
	l.hashes, l.wildcards = l.hashes[:0], l.wildcards[:0]
	clear(l.maybes)
	var key [8]byte
	for _, m := range mods {
		hash := maphash.Comparable(l.seed, m.Key())
		l.hashes = append(l.hashes, hash)
		binary.LittleEndian.PutUint64(key[:], hash)
		if m.Wildcard() {
			l.wildcards = append(l.wildcards, m)
		} else if filter.TestAndAdd(key[:]) {
			l.maybes[hash] = true
			maybes++
		}
	}
	return maybes
}

// confirm links the strict mods that share a key, and counts those that are
// not the first on theirs.
func (l *linker) confirm(mods []*flow.Mod) (repeats int) {
	clear(l.first)
	for i, m := range mods {
		if !l.maybes[l.hashes[i]] || m.Wildcard() {
			continue
		}
		if j, seen := l.first[m.Key()]; seen {
			l.linked[i], l.linked[j] = true, true
			repeats++
		} else {
			l.first[m.Key()] = i
		}
	}
	return repeats
}

// linkWildcards links each wildcard mod with all that it could cover.
func (l *linker) linkWildcards(mods []*flow.Mod) {
	if len(l.wildcards) == 0 {
		return
	}
	for i, m := range mods {
		l.linked[i] = l.linked[i] || m.Wildcard() || len(l.wildcards) > maxWildcards ||
			slices.ContainsFunc(l.wildcards, func(w *flow.Mod) bool { return w.Reaches(&m.Rule) })
	}
}
