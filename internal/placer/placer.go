// Package placer lends the placement "tailor" of backends/tcam to the rest of this
// module, without making it part of that package's API.
//
// A TCAM carries out its own plans. A Placer only advises: its user tells it where
// each rule has really come to lie, since a stock switch's driver has the last word.
package placer

import "tailor/flow"

// A Step brings a rule to a free slot. Slot 0 wins.
type Step struct {
	Rule *flow.Rule
	To   int
}

// A Placer chooses slots in one table. It knows each rule by its address.
type Placer interface {
	// Resize empties the table and gives it so many slots. It remembers whether rules have been coming in order.
	Resize(slots int)
	// Put notes that a rule lies in a slot that was free.
	Put(slot int, r *flow.Rule)
	// Move notes that a rule has gone to a slot that was free.
	Move(from, to int)
	// Clear notes that a rule is deleted.
	Clear(slot int)
	// Slot returns the slot of a rule, if the table has it.
	Slot(r *flow.Rule) (slot int, ok bool)

	// Expect announces the rules that come next, in place of those that were announced before.
	Expect(rules []*flow.Rule)
	// Plan returns the moves that make room for a new rule, and last the rule's own step.
	// It changes no slot. Some slot must be free.
	Plan(r *flow.Rule) []Step
	// Home returns the slot at which a rule of this priority belongs.
	Home(priority uint16) int
	// Loading reports whether most of the rules have come in order of priority, and the last one too.
	Loading() bool
	// Respread returns the rules that are far from their homes, each with its home, in the order in
	// which they should move. If loading is true the free slots lie ahead of such a load.
	Respread(loading bool) []Step
	// Toward returns the free slot nearest to its step's that a rule can move to, if there is one on the way.
	Toward(s Step) (slot int, ok bool)
}

// New returns a Placer without slots. Importing backends/tcam sets it.
var New func() Placer
