package main

import (
	"strings"
	"testing"
)

// The tests of internal/serve/faults run this program, and check it against the protocol.

func TestReadKeepsWithinTheLimit(t *testing.T) {
	var c chip
	for slot := range 10 {
		if err := c.run(op{Op: "write", Slot: 2 * slot, Flow: strings.Repeat("x", 100)}); err != nil {
			t.Fatal(err)
		}
	}
	for size, want := range map[int]int{1: 1, 1500: 2, 1 << 20: 7} {
		page := c.read(3, size)
		entries := page["entries"].([]entry)
		if len(entries) != want || entries[0].Slot != 6 || page["more"] != (want < 7) {
			t.Errorf("within %d bytes: %d entries from slot %d, and more is %v", size, len(entries), entries[0].Slot, page["more"])
		}
	}
}
