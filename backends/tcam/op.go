package tcam

import (
	"tailor/flow"
	"tailor/profiles"
)

// A Kind is a kind of TCAM operation.
type Kind uint8

// The kinds of operation.
const (
	Load  Kind = iota // a slot of the preloaded layout; it costs nothing
	Write             // makes a slot valid or changes it
	Clear             // resets a slot's valid bit; the content stays
)

// String returns "load", "write" or "clear".
func (k Kind) String() string { return [...]string{"load", "write", "clear"}[k] }

// An Op is one operation on one slot. Carried out in order, the operations
// keep a real TCAM in step with the model.
type Op struct {
	Kind  Kind
	Table uint8
	Slot  int
	Rule  *flow.Rule // nil for Clear
	Cost  float64    // modelled time, in milliseconds
}

// Stats counts what a TCAM has done since it was made.
type Stats struct {
	Rules  int // valid entries now, in all tables
	Writes int
	Clears int
	Moves  int // the writes that moved an entry; each comes with a clear

	CacheHits   int // adds that went straight into a free slot
	CacheMisses int // adds for which entries had to move
	Reorders    int // adds whose predecessor lay below their successor

	Cost float64 // modelled time, in milliseconds
}

// A meter counts the operations of all tables and passes them on.
type meter struct {
	profile *profiles.Profile
	hitless bool
	onOp    func(Op)
	stats   Stats
}

func (m *meter) record(op Op) {
	switch op.Kind {
	case Write:
		m.stats.Writes++
	case Clear:
		m.stats.Clears++
	}
	m.stats.Cost += op.Cost
	if m.onOp != nil {
		m.onOp(op)
	}
}

// added counts an add, given the count of moves before it.
func (m *meter) added(movesBefore int) { m.countAdd(m.stats.Moves > movesBefore) }

func (m *meter) countAdd(moved bool) {
	if moved {
		m.stats.CacheMisses++
	} else {
		m.stats.CacheHits++
	}
}
