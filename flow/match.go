package flow

import (
	"encoding/binary"
	"iter"
	"slices"
)

// A Match is a set of packets: those whose bits equal the match's value
// wherever its mask is one. The zero Match takes every packet.
//
// Every field has a fixed place in a sparse row of 64-bit words, and aliases
// share their place. The form is canonical: two matches are equal under ==,
// and the same map key, when Open vSwitch holds them as one rule.
type Match struct {
	// head holds words 0 and 1: the Ethernet type and the IPv4 five-tuple.
	// Most rules need no more, and so no memory of their own.
	head [headWords]ternary
	// tail holds every other word that has a mask, in order of key.
	tail string
}

const (
	headWords = 2
	wordSize  = 24 // bytes of a word in Match.tail: key, value, mask
)

// ternary is one word of a match. value has no bit outside mask.
type ternary struct{ value, mask uint64 }

// clash has a one wherever t and u want different bits.
func (t ternary) clash(u ternary) uint64 { return (t.value ^ u.value) & t.mask & u.mask }

// excess has a one wherever t wants a bit that u does not guarantee.
func (t ternary) excess(u ternary) uint64 { return t.mask & (^u.mask | (t.value ^ u.value)) }

// A Word is 64 bits of a match. Words of two matches speak of the same packet
// bits when their keys are equal. Keys may change between releases, so they
// must not be stored.
type Word struct{ Key, Value, Mask uint64 }

func (w Word) ternary() ternary { return ternary{w.Value, w.Mask} }

func firstWord(tail string) Word {
	b := []byte(tail[:wordSize]) // does not escape, so nothing is copied
	le := binary.LittleEndian
	return Word{le.Uint64(b), le.Uint64(b[8:]), le.Uint64(b[16:])}
}

// Words yields the words of m that have a mask, in order of key.
func (m Match) Words() iter.Seq[Word] {
	return func(yield func(Word) bool) {
		for key, t := range m.head {
			if t.mask != 0 && !yield(Word{uint64(key), t.value, t.mask}) {
				return
			}
		}
		for s := m.tail; s != ""; s = s[wordSize:] {
			if !yield(firstWord(s)) {
				return
			}
		}
	}
}

// word returns the word with the given key, which is zero if m has none.
func (m *Match) word(key uint64) ternary {
	if key < headWords {
		return m.head[key]
	}
	t, _ := seek(m.tail, key)
	return t
}

// seek finds a key in a tail, and returns what is left to search for later keys.
func seek(tail string, key uint64) (ternary, string) {
	for ; tail != ""; tail = tail[wordSize:] {
		if w := firstWord(tail); w.Key == key {
			return w.ternary(), tail[wordSize:]
		} else if w.Key > key {
			break
		}
	}
	return ternary{}, tail
}

// Overlaps reports whether some packet matches both m and o.
func (m *Match) Overlaps(o *Match) bool {
	if m.head[0].clash(o.head[0])|m.head[1].clash(o.head[1]) != 0 {
		return false
	}
	for s, rest := m.tail, o.tail; s != "" && rest != ""; s = s[wordSize:] {
		var t ternary
		w := firstWord(s)
		t, rest = seek(rest, w.Key)
		if t.clash(w.ternary()) != 0 {
			return false
		}
	}
	return true
}

// Covers reports whether every packet that matches o also matches m; in
// OpenFlow's words, whether o is at least as specific as m.
func (m *Match) Covers(o *Match) bool {
	if m.head[0].excess(o.head[0])|m.head[1].excess(o.head[1]) != 0 {
		return false
	}
	for s, rest := m.tail, o.tail; s != ""; s = s[wordSize:] {
		var t ternary
		w := firstWord(s)
		t, rest = seek(rest, w.Key)
		excess := w.ternary().excess(t)
		if excess == 0 {
			continue
		}
		onlyImpliedType := excess == ethernetOnly.mask && saysEthernet(w) && o.impliesEthernet()
		if !onlyImpliedType {
			return false
		}
	}
	return true
}

// Intersect returns the match of the packets in both m and o, if there are any.
func (m *Match) Intersect(o *Match) (Match, bool) {
	if !m.Overlaps(o) {
		return Match{}, false
	}
	var b Builder
	b.Reset(*m)
	for w := range o.Words() {
		b.put(w.Key, w.Mask, w.ternary())
	}
	return b.Match(), true
}

// A Builder assembles a Match field by field. The zero Builder is empty.
type Builder struct {
	head [headWords]ternary
	tail []Word // in order of key
}

// Reset makes b hold m.
func (b *Builder) Reset(m Match) {
	b.head, b.tail = m.head, b.tail[:0]
	for s := m.tail; s != ""; s = s[wordSize:] {
		b.tail = append(b.tail, firstWord(s))
	}
}

// put replaces the given bits of one word by t, and returns what they held.
func (b *Builder) put(key, bits uint64, t ternary) (old ternary) {
	var value, mask *uint64
	if key < headWords {
		value, mask = &b.head[key].value, &b.head[key].mask
	} else {
		i := len(b.tail)
		for i > 0 && b.tail[i-1].Key >= key {
			i--
		}
		if i == len(b.tail) || b.tail[i].Key != key {
			b.tail = slices.Insert(b.tail, i, Word{Key: key})
		}
		value, mask = &b.tail[i].Value, &b.tail[i].Mask
	}
	old = ternary{*value & bits, *mask & bits}
	*value = *value&^bits | t.value&t.mask&bits
	*mask = *mask&^bits | t.mask&bits
	return old
}

// Match returns what b holds.
func (b *Builder) Match() Match {
	switch {
	case len(b.tail) == 0:
		return Match{head: b.head}
	case saysEthernet(b.tail[0]): // packet_type has the first word
		return b.withoutImpliedType()
	}
	return b.assemble(0)
}

// assemble returns what b holds, less the given bits of the tail's first word.
func (b *Builder) assemble(omitted uint64) Match {
	buf := make([]byte, 0, 16*wordSize)
	for _, w := range b.tail {
		w = canonical(w)
		w.Mask, omitted = w.Mask&^omitted, 0
		if w.Mask != 0 {
			buf = binary.LittleEndian.AppendUint64(buf, w.Key)
			buf = binary.LittleEndian.AppendUint64(buf, w.Value)
			buf = binary.LittleEndian.AppendUint64(buf, w.Mask)
		}
	}
	return Match{b.head, string(buf)}
}
