package dispatch

import (
	"context"
	"iter"
	"slices"
	"time"

	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/effects"
	"tailor/internal/openflow/objects"
	"tailor/internal/openflow/ofp"
	"tailor/internal/recovery"
)

// Audit brings tailor's copy up to date with what the switch has done by itself
// and not reported: timeouts, evictions, learned rules, a flush. It also tries
// again to restore the rules that were held back, and to put priorities back. No event may be waiting.
func (d *Dispatcher) Audit(ctx context.Context, now time.Time) (*Batch, error) {
	d.begin(nil)
	if d.passive {
		return d.finish(), nil
	}
	changed, err := d.mayHaveChanged(ctx)
	if err == nil && changed {
		_, _, err = d.refresh(ctx, nil, now)
	}
	lostLasting := slices.ContainsFunc(d.batch.Changes, func(c flow.Change) bool { return c.New == nil && !effects.Transient(c.Old) })
	d.batch.Unrecorded = lostLasting // recovery leaves a transient rule gone, but would bring any other back
	for _, kind := range []ofp.Type{ofp.TypeGroupMod, ofp.TypeMeterMod} {
		// An object that a held-back rule waits for is still wanted.
		if err == nil && changed && d.heldBack.Len() == 0 && d.objects.Count(kind) > 0 {
			_, err = d.refreshObjects(ctx, kind)
		}
	}
	if err == nil {
		err = d.retryHeldBack(ctx, now)
	}
	if err == nil && d.stillRenumbered != nil {
		err = d.putPrioritiesBack(ctx)
		d.batch.Unrecorded = d.batch.Unrecorded || d.stillRenumbered == nil
	}
	if err != nil {
		return nil, err
	}
	return d.finish(), nil
}

// refreshObjects forgets the groups, or the meters, that the switch lacks. It reports
// whether tailor is then known to have the same ones as the switch.
func (d *Dispatcher) refreshObjects(ctx context.Context, kind ofp.Type) (same bool, err error) {
	if d.responder != nil {
		return true, nil // only tailor has them
	}
	versions := d.Versions()
	i := slices.IndexFunc(versions, func(v ofp.Version) bool { return v >= ofp.V13 })
	if i < 0 {
		return false, nil
	}
	listing := &objects.Listing{Kind: kind}
	if err := d.send(ctx, nil, listing.Query(versions[i]), listing.Read); err != nil || !listing.Complete() {
		return false, err
	}
	if lost := d.objects.Retain(listing); lost {
		d.pipe.Distrust()
		d.batch.Unrecorded = true
	}
	return d.objects.Count(kind) == listing.Len(), nil
}

// mayHaveChanged asks only for the number of rules, which costs a switch little.
func (d *Dispatcher) mayHaveChanged(ctx context.Context) (bool, error) {
	if d.responder != nil {
		return len(d.times) > 0, nil
	}
	count, known := 0, false
	err := d.device.Forward(ctx, nil, ofp.CountQuery(d.Versions()[0], 0), func(reply ofp.Message) {
		if n, ok := ofp.RuleCount(reply); ok {
			count, known = n, true
		}
	})
	differs := known && count != d.Table().Len()+d.unreadable
	// Where others write, a new rule can hide the loss of an old one.
	othersWrite := len(d.foreign) > 0 || d.doubts.shared.Has(flow.AllTables)
	mayHide := !known || othersWrite
	return differs || (mayHide && len(d.times) > 0), err
}

// refresh reads the rules that the selectors cover, or all. It forgets those that the switch
// lacks, and notes as foreign those that tailor did not send. It returns the
// entries, and whether there were any that cannot be read.
func (d *Dispatcher) refresh(ctx context.Context, selectors []*flow.Mod, now time.Time) (_ map[flow.Key]device.Entry, unreadable bool, err error) {
	entries, err := d.device.Rules(ctx, selectors...)
	if err != nil {
		return nil, false, err
	}
	believed := slices.Collect(d.Table().All())
	if len(selectors) > 0 {
		believed = slices.DeleteFunc(believed, func(r *flow.Rule) bool {
			return !slices.ContainsFunc(selectors, func(s *flow.Mod) bool { return covers(s, r) })
		})
	}
	held, skipped := d.tableOf(entries, slices.Values(believed))
	if len(selectors) == 0 {
		d.unreadable = skipped
	}
	var strange []*flow.Rule
	for r := range held.All() {
		if d.Table().Get(r.Key()) == nil {
			strange, d.foreign[r.Key()] = append(strange, r), true
		}
	}
	d.load(strange, now)
	gone := slices.DeleteFunc(believed, func(r *flow.Rule) bool { return held.Get(r.Key()) != nil })
	byKey := make(map[flow.Key]device.Entry, len(entries))
	for _, e := range entries {
		byKey[e.Rule.Key()] = e
	}
	return byKey, skipped > 0, d.forget(ctx, gone)
}

func covers(selector *flow.Mod, r *flow.Rule) bool {
	return (selector.Table == flow.AllTables || selector.Table == r.Table) && selector.Match.Covers(&r.Match)
}

// read returns the switch's rules, with the matches of the expected ones as those
// have them. It notes the tables of the rules that cannot be read.
func (d *Dispatcher) read(ctx context.Context, expected iter.Seq[*flow.Rule]) (*flow.Table, error) {
	entries, err := d.device.Rules(ctx)
	held, skipped := d.tableOf(entries, expected)
	d.unreadable = skipped
	return held, err
}

func (d *Dispatcher) tableOf(entries []device.Entry, expected iter.Seq[*flow.Rule]) (held *flow.Table, unreadable int) {
	held = new(flow.Table)
	for _, e := range entries {
		if e.Unreadable {
			unreadable++
			d.doubts.shared.Add(e.Rule.Table)
			continue
		}
		d.doubts.shared.AddLearned(e.Rule)
		held.Commit(flow.Change{New: e.Rule})
	}
	if !d.passive {
		recovery.Respell(held, expected, d.Versions()[0])
	}
	return held, unreadable
}
