package tcam

// ranks counts the rules of each priority, in a Fenwick tree of two levels so
// that a table pays only for the ranges of priority that it uses.
type ranks struct {
	total int
	top   fenwick       // by the high byte of the priority
	pages [256]*fenwick // by the low byte
}

type fenwick [256]int32

func (f *fenwick) add(i, n int) {
	for ; i < len(f); i |= i + 1 {
		f[i] += int32(n)
	}
}

// sum adds up the counts before i.
func (f *fenwick) sum(i int) (n int) {
	for ; f != nil && i > 0; i &= i - 1 {
		n += int(f[i-1])
	}
	return n
}

// add counts n more rules of a priority, or fewer if n is negative.
func (k *ranks) add(priority uint16, n int) {
	page := &k.pages[priority>>8]
	if *page == nil {
		*page = new(fenwick)
	}
	(*page).add(int(priority&0xff), n)
	k.top.add(int(priority>>8), n)
	k.total += n
}

// span returns the count above a priority, and the count down to and including it.
func (k *ranks) span(priority uint16) span {
	page, low := k.pages[priority>>8], int(priority&0xff)
	rest := k.total - k.top.sum(int(priority>>8))
	return span{rest - page.sum(low+1), rest - page.sum(low)}
}

// share returns the part of the total that lies above the middle of a span.
func (k *ranks) share(s span) float64 { return float64(s.lo+s.hi) / float64(2*max(k.total, 1)) }
