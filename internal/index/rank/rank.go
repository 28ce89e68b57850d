// Package rank tells where a priority stands among those of a table.
package rank

// Counts holds a number for each priority, in a Fenwick tree of two levels so
// that a table pays only for the ranges of priority that it uses. The zero value
// is empty.
type Counts struct {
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

// Add counts n more of a priority, or fewer if n is negative.
func (k *Counts) Add(priority uint16, n int) {
	page := &k.pages[priority>>8]
	if *page == nil {
		*page = new(fenwick)
	}
	(*page).add(int(priority&0xff), n)
	k.top.add(int(priority>>8), n)
	k.total += n
}

// Span returns the count above a priority, and the count down to and including it.
func (k *Counts) Span(priority uint16) (above, through int) {
	page, low := k.pages[priority>>8], int(priority&0xff)
	rest := k.total - k.top.sum(int(priority>>8))
	return rest - page.sum(low+1), rest - page.sum(low)
}

// Total returns the count of all priorities.
func (k *Counts) Total() int { return k.total }
