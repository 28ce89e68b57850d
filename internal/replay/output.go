package replay

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"

	"tailor/backends"
	"tailor/backends/tcam"
	"tailor/flow"
	"tailor/internal/replay/verify"
	"tailor/transform"
)

// A witness follows a switch's plans and operations, for the outputs and checks
// that were asked for. Each of those may be nil.
type witness struct {
	emit, ops *bufio.Writer
	verifier  *verify.Verifier
	table     *flow.Table
	through   int // mods consumed
}

func (w *witness) op(op tcam.Op) {
	if w.verifier != nil {
		w.verifier.Op(op)
	}
	if w.ops == nil {
		return
	}
	fmt.Fprintf(w.ops, `{"op":"%s","table":%d,"slot":%d`, op.Kind, op.Table, op.Slot)
	if op.Rule != nil {
		text, _ := json.Marshal(op.Rule.String())
		fmt.Fprintf(w.ops, `,"flow":%s`, text)
	}
	fmt.Fprintln(w.ops, "}")
}

// Begin implements reconcile.Watcher.
func (w *witness) Begin(plan *transform.Plan) {
	if w.verifier != nil {
		w.verifier.Begin(plan.Steps)
	}
}

// End implements reconcile.Watcher.
func (w *witness) End(plan *transform.Plan, rejected []backends.Rejection) error {
	w.through += plan.Mods
	if w.ops != nil {
		fmt.Fprintf(w.ops, `{"op":"commit","through":%d}`+"\n", w.through)
	}
	if w.emit != nil {
		emitter(w.emit)(plan.Steps, rejected)
	}
	if w.verifier == nil {
		return nil
	}
	return w.verifier.Commit(w.table, plan.Changes, plan.Forced > 0)
}

// emitter returns a function that writes the steps that a switch has accepted.
func emitter(w io.Writer) func([]backends.Step, []backends.Rejection) {
	return func(steps []backends.Step, rejected []backends.Rejection) {
		for i, step := range steps {
			if len(rejected) > 0 && rejected[0].Step == i {
				rejected = rejected[1:]
			} else {
				emit(w, step)
			}
		}
	}
}

// emit writes a step as flow text, which has no rewrites and no OpenFlow 1.0.
func emit(w io.Writer, step backends.Step) {
	m := *step.Mod
	if old := step.Old; old != nil && step.New != nil && old.Key() != step.New.Key() {
		fmt.Fprintln(w, &flow.Mod{Command: flow.DeleteStrict, Rule: flow.Rule{Match: old.Match, Priority: old.Priority, Table: old.Table}})
	}
	if (m.Upserts() || m.NewCookie != nil) && step.New != nil {
		m = flow.Mod{Rule: *step.New}
	}
	m.Flags &^= flow.CheckOverlap // it has passed, but in another order it might not
	fmt.Fprintln(w, &m)
}

// WriteTable writes a table as flow text.
func WriteTable(out io.Writer, t *flow.Table) error {
	w := bufio.NewWriter(out)
	for _, r := range t.Sorted() {
		fmt.Fprintln(w, r)
	}
	return w.Flush()
}
