// Package batcher gathers one switch's flow-mods into batches, and finds the
// mods in a batch that depend on one another.
//
// It does no I/O and reads no clock: the caller says what time it is, and asks
// when the window is due.
package batcher

import (
	"time"

	"tailor/flow"
)

// A Window holds the mods that wait for a switch. It closes when it is full,
// at a fence, or after a short delay.
//
// The caller adds every mod that is already waiting before it asks whether the
// window is due. An idle switch so gets a lone mod at once, and the mods that
// arrive while a switch is busy form its next batch.
type Window struct {
	size   int
	delay  time.Duration
	mods   []*flow.Mod
	opened time.Time
	fenced bool
	links  linker
}

// New returns a window of at most size mods. A burst that does not fill it is
// held for delay, in case more follows.
func New(size int, delay time.Duration) *Window {
	return &Window{size: max(size, 1), delay: delay, links: newLinker()}
}

// Add puts a mod that arrived at the given time in the window, and reports
// whether that filled it. The mod must not change until its batch is done with.
func (w *Window) Add(m *flow.Mod, now time.Time) (full bool) {
	w.open(now)
	w.mods = append(w.mods, m)
	return len(w.mods) >= w.size
}

// Fence says that something waits for the mods so far, so the window is due.
func (w *Window) Fence(now time.Time) {
	w.open(now)
	w.fenced = true
}

func (w *Window) open(now time.Time) {
	if len(w.mods) == 0 && !w.fenced {
		w.opened = now
	}
}

// Due returns when the window should be taken, or false if it is empty.
func (w *Window) Due() (time.Time, bool) {
	if w.fenced || len(w.mods) == 1 || len(w.mods) >= w.size {
		return w.opened, true
	}
	return w.opened.Add(w.delay), len(w.mods) > 0
}

// Take empties the window. The batch is valid until the next call of Add.
func (w *Window) Take() Batch {
	b := w.links.link(w.mods)
	w.mods, w.fenced = w.mods[:0], false
	return b
}

// A Batch is a run of mods with no fence among them.
type Batch struct {
	Mods []*flow.Mod
	// Linked says, for each mod, whether another in the batch may touch the
	// same rule. One that is not linked has the same effect wherever it runs,
	// but for a full table and check_overlap.
	Linked []bool
	// FalsePositives counts the Bloom filter's maybes that proved wrong.
	FalsePositives int
}

// From returns the batch without its first n mods.
func (b Batch) From(n int) Batch { return Batch{Mods: b.Mods[n:], Linked: b.Linked[n:]} }
