package dispatch

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"tailor/flow"
	"tailor/internal/effects"
	"tailor/internal/openflow/ofp"
	"tailor/internal/recovery"
	"tailor/internal/renumber"
	"tailor/internal/trace"
)

// This file joins the dispatcher to the stage that chooses priorities.

// Adopt makes the dispatcher take the switch as it is. known are rules that it may hold under other priorities.
func (d *Dispatcher) Adopt(ctx context.Context, known []*flow.Rule) error {
	if d.renumber != nil {
		if err := d.renumber.Adopt(ctx, renumber.History{Rules: slices.Values(known), Renumbered: len(known) > 0}); err != nil {
			return err
		}
	}
	held, err := d.read(ctx, slices.Values(known))
	if err == nil {
		d.Load(slices.Collect(held.All()), time.Now())
	}
	return err
}

// history returns what a recovery knows of the switch's priorities.
func history(l *recovery.Ledger, pending iter.Seq[*trace.Event]) renumber.History {
	rules := l.Table.Sorted() // of two rules with one match, the higher gets the packets, and so idles out later
	var decoder ofp.Decoder
	note := func(e trace.Event) {
		if add, err := ofp.ParseBundleAdd(e.Raw); err == nil {
			e = trace.WireEvent(&decoder, add.Message)
		}
		if e.Kind == trace.Mod && (e.Mod.Command == flow.Add || e.Mod.Upserts()) {
			rules = append(rules, new(e.Mod.Rule))
		}
	}
	for _, add := range l.Bundles.All() {
		note(trace.Event{Kind: trace.Message, Raw: add.Message})
	}
	for e := range pending {
		note(*e)
	}
	alone := l.Evicting
	for table := range l.Learned.All() {
		alone.Add(table)
	}
	return renumber.History{Rules: slices.Values(rules), Offsets: l.Moved, Renumbered: l.Renumbered, Alone: alone}
}

// readopt brings the stage back in step with the switch after a bundle that has failed, in whole or in part.
func (d *Dispatcher) readopt(ctx context.Context, contents []trace.Event) error {
	rules := slices.Collect(d.Table().All())
	for i := range contents {
		if e := &contents[i]; e.Kind == trace.Mod && e.Mod.Command == flow.Add {
			rules = append(rules, &e.Mod.Rule)
		}
	}
	return d.renumber.Adopt(ctx, renumber.History{Rules: slices.Values(rules), Offsets: d.renumber.OffsetsBeforeBundle(), Renumbered: true})
}

// leaveAloneFor gives up renumbering a table if m is a flow-mod for it that tailor
// cannot read, learns into it, or makes it evict rules, as it would for the copy of one that moves.
func (d *Dispatcher) leaveAloneFor(ctx context.Context, m ofp.Message) error {
	if d.renumber == nil {
		return nil
	}
	var tables effects.Tables
	tables.AddLearnedBy(m)
	if table, ok := ofp.FlowModTable(m); ok && table != flow.AllTables {
		tables.Add(table)
	}
	if table, ok := ofp.EnablesEviction(m); ok {
		tables.Add(table)
	}
	return d.renumber.LeaveAlone(ctx, tables)
}

// putPrioritiesBack ends an earlier owner's renumbering. A table that is too full
// for that is served as it is, so that its controller can make room.
func (d *Dispatcher) putPrioritiesBack(ctx context.Context) error {
	err := d.renumber.Release(ctx)
	d.stillRenumbered = nil
	if _, isFull := errors.AsType[*renumber.Refused](err); isFull {
		d.stillRenumbered = err
		return nil
	}
	return err
}

// Release hands the switch back: it has the controller's priorities, no
// placeholders and no master. From then on the dispatcher treats it as shared, and its
// rules as another writer's. A [*renumber.Refused] leaves the dispatcher fit for use.
func (d *Dispatcher) Release(ctx context.Context) error {
	if d.renumber != nil {
		if err := d.renumber.Release(ctx); err != nil {
			return err
		}
	}
	d.released, d.stillRenumbered = true, nil
	if !d.passive {
		for r := range d.Table().All() {
			d.foreign[r.Key()] = true
		}
	}
	return d.device.Resign(ctx)
}

// Warning says what an operator should know of the switch, or is empty.
func (d *Dispatcher) Warning() string {
	if d.heldBack.Len() > 0 {
		return fmt.Sprintf("%d rules are held back: %v", d.heldBack.Len(), d.heldBackFor)
	}
	if d.stillRenumbered != nil {
		return d.stillRenumbered.Error()
	}
	if d.renumber != nil {
		return d.renumber.Contradiction()
	}
	return ""
}
