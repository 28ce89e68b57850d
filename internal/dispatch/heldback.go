package dispatch

import (
	"context"
	"fmt"
	"time"

	"tailor/flow"
)

// A rule that the switch no longer takes is held back, and so are those that it
// shadows. They stay wanted: controllers' mods apply to them, checkpoints keep
// them, and each audit tries them again.

func (d *Dispatcher) holdBack(r *flow.Rule, refusal *flow.Error) {
	d.heldBack.Commit(flow.Change{New: r})
	if d.heldBackFor == nil && refusal.Code != HeldBack {
		d.heldBackFor = fmt.Errorf("the switch no longer takes %s: %w", r, refusal)
	}
}

// HeldBack returns the number of wanted rules that the switch lacks.
func (d *Dispatcher) HeldBack() int { return d.heldBack.Len() }

// updateHeldBack applies a mod that the switch has accepted to the rules that it lacks.
func (d *Dispatcher) updateHeldBack(m *flow.Mod) {
	changes, _ := d.heldBack.Effect(nil, m)
	for _, c := range changes {
		if c.Old == nil {
			continue
		}
		if d.Table().Get(c.Old.Key()) != nil {
			c.New = nil // the mod has put its own rule on the switch
		}
		d.heldBack.Commit(c)
	}
}

func (d *Dispatcher) retryHeldBack(ctx context.Context, now time.Time) error {
	var mods []*flow.Mod
	for _, r := range d.heldBack.Sorted() {
		if !r.Expires() || !d.times[r.Key()].MayHaveEnded(r, now) {
			mods = append(mods, &flow.Mod{Rule: *r})
		}
	}
	d.heldBack, d.heldBackFor = flow.Table{}, nil
	if len(mods) == 0 {
		return nil
	}
	errs, err := d.restore(ctx, mods)
	for i, refusal := range errs {
		if refusal != nil {
			d.holdBack(&mods[i].Rule, refusal)
		}
	}
	return err
}
