package mddc

import "math/bits"

// A bitset has one bit per slot.
type bitset []uint64

// What a scan looks for, as the mask that turns it into a one.
const (
	ones  = uint64(0)
	zeros = ^uint64(0)
)

func newBitset(n int) bitset { return make(bitset, (n+63)/64) }

func (s bitset) has(i int) bool { return s[i/64]>>(i%64)&1 != 0 }
func (s bitset) set(i int)      { s[i/64] |= 1 << (i % 64) }
func (s bitset) clear(i int)    { s[i/64] &^= 1 << (i % 64) }

// next returns the first wanted bit in [from, to), or to.
func (s bitset) next(from, to int, wanted uint64) int {
	from = max(from, 0)
	skip := uint(from) % 64
	for i := from / 64; i*64 < to; i, skip = i+1, 0 {
		if w := (s[i] ^ wanted) >> skip << skip; w != 0 {
			return min(i*64+bits.TrailingZeros64(w), to)
		}
	}
	return to
}

// prev returns the last wanted bit up to from, or -1.
func (s bitset) prev(from int, wanted uint64) int {
	if from < 0 {
		return -1
	}
	skip := 63 - uint(from)%64
	for i := from / 64; i >= 0; i, skip = i-1, 0 {
		if w := (s[i] ^ wanted) << skip >> skip; w != 0 {
			return i*64 + bits.Len64(w) - 1
		}
	}
	return -1
}
