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

	Fields int // match fields that adds have changed in their slots

	CacheHits   int // adds into a pseudo-deleted slot whose old content spared them a field
	CacheMisses int // all other adds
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

func (m *meter) countAdd(fields int, hit bool) {
	m.stats.Fields += fields
	if hit {
		m.stats.CacheHits++
	} else {
		m.stats.CacheMisses++
	}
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
