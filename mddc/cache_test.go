package mddc_test

import (
	"fmt"
	"log"
	"math/rand/v2"
	"testing"

	"tailor/flow"
	"tailor/mddc"
)

func match(text string) *flow.Match {
	m, err := flow.ParseMatch(text)
	if err != nil {
		log.Fatal(err)
	}
	return &m
}

func Example() {
	cache := mddc.New(4)
	for slot := range 4 {
		cache.Take(slot)
	}
	cache.Put(1, match("udp,nw_dst=10.0.0.9,tp_dst=53"))
	cache.Put(3, match("tcp,nw_dst=10.0.0.1,tp_dst=80"))

	next := match("tcp,nw_dst=10.0.0.1,tp_dst=443")
	slot, _ := cache.Nearest(next, 0, 4)
	fmt.Println("slot", slot, "differs in", cache.Distance(slot, next), "field")
	// Output: slot 3 differs in 1 field
}

func TestAgainstScan(t *testing.T) {
	matches := []*flow.Match{nil, match(""), match("reg1=1")}
	for i := range 27 {
		matches = append(matches, match(fmt.Sprintf("tcp,nw_src=10.0.0.%d,tp_dst=%d,reg1=%d", i%3, i/3%3, i/9)))
	}
	for _, size := range []int{1, 63, 64, 65, 300} {
		rng := rand.New(rand.NewPCG(uint64(size), 0))
		c, used, held := mddc.New(size), make([]bool, size), make([]*flow.Match, size)
		for i := range 4000 {
			slot := rng.IntN(size)
			used[slot] = rng.IntN(4000) < i
			if used[slot] {
				c.Take(slot)
				held[slot] = nil
			} else {
				held[slot] = matches[rng.IntN(len(matches))]
				c.Put(slot, held[slot])
			}
			from := rng.IntN(size)
			if c.Content(from) != held[from] {
				t.Fatalf("slot %d holds %v, want %v", from, c.Content(from), held[from])
			}
			checkNeighbours(t, c, used, from)
			checkSearch(t, c, used, matches[1+rng.IntN(len(matches)-1)], from, from+rng.IntN(size+1-from))
		}
	}
}

func checkNeighbours(t *testing.T, c *mddc.Cache, used []bool, slot int) {
	t.Helper()
	walk := func(step int, until bool) int {
		i := slot
		for i >= 0 && i < len(used) && used[i] != until {
			i += step
		}
		return i
	}
	got := [...]int{c.Next(slot), c.Prev(slot), c.NextUsed(slot), c.PrevUsed(slot)}
	if want := [...]int{walk(1, false), walk(-1, false), walk(1, true), walk(-1, true)}; got != want {
		t.Fatalf("neighbours of %d are %v, want %v", slot, got, want)
	}
}

func checkSearch(t *testing.T, c *mddc.Cache, used []bool, m *flow.Match, from, to int) {
	t.Helper()
	const none = 99
	least := none
	for i := from; i < to; i++ {
		if held := c.Content(i); held != nil {
			least = min(least, m.Distance(held))
		} else if !used[i] {
			least = min(least, m.Distance(&flow.Match{}))
		}
	}
	within := func(slot, distance int) bool {
		return from <= slot && slot < to && !used[slot] && c.Distance(slot, m) <= distance
	}
	if slot, ok := c.Nearest(m, from, to); ok != (least != none) || (ok && !within(slot, least)) {
		t.Fatalf("Nearest in [%d, %d) = %d, %v; the least distance is %d", from, to, slot, ok, least)
	}
	for distance := range 6 {
		if slot, ok := c.Within(m, from, to, distance); ok != (least <= distance) || (ok && !within(slot, distance)) {
			t.Fatalf("Within %d in [%d, %d) = %d, %v; the least distance is %d", distance, from, to, slot, ok, least)
		}
	}
}
