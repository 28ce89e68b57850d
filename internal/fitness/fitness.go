// Package fitness finds out whether a switch can be renumbered: whether it
// stores the priorities that it is given, deletes strictly and reports removals
// properly, and which placeholders its tables accept.
//
// It asks with probes, which are rules that no packet matches. A table holds at
// most two at a time, and none afterwards. If the connection fails meanwhile,
// the next check removes what is left.
package fitness

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/wait"
)

// A Switch is what the checks need of a switch.
type Switch interface {
	// Apply is as in [backends.Backend].
	Apply(ctx context.Context, steps []backends.Step) ([]backends.Rejection, error)
	// Rules reads the rules that any of the selectors would remove as a non-strict delete.
	Rules(ctx context.Context, selectors ...*flow.Mod) ([]*flow.Rule, error)
	// Removed returns, as reported, the rules of the flow-removed messages that
	// have named a probe since the last call. It does not wait for any.
	Removed() []*flow.Rule
}

// A Report is what [Probe] has found out about one table.
type Report struct {
	// Shape is the first of [Shapes] that the table accepts, if HasShape.
	Shape    flow.Match
	HasShape bool
	// Min and Max bound the priorities that the table takes and stores unchanged.
	// Where the check did not get that far, they are the bounds that were known.
	Min, Max uint16
	// Unfit says why the switch must not be renumbered, and is empty if no flaw
	// was seen. Without HasShape, it says only that this table cannot be checked.
	Unfit string
	// Unknown says that the table had no room for the probes.
	Unknown bool
}

// A flaw ends a check. It is the text of [Report.Unfit].
type flaw string

func (f flaw) Error() string { return string(f) }

func flawf(format string, args ...any) error { return flaw(fmt.Sprintf(format, args...)) }

// ErrFull says that a table has no room for a probe.
var ErrFull = errors.New("the table has no room for a probe rule")

// Probe checks one table, with priorities from lowest to highest only. A highest
// of 0 means that no limit is known. A sound switch gets six mods, and two more
// with checkRemovals; each end of the range that it refuses costs up to 32 more.
//
// A switch that evicts rules may do so for a probe, so do not probe its full tables.
func Probe(ctx context.Context, s Switch, table uint8, lowest, highest uint16, checkRemovals bool) (Report, error) {
	p := newProber(s, table, lowest, highest)
	err := p.finish(ctx, p.check(ctx, checkRemovals))
	if f, isFlaw := errors.AsType[flaw](err); isFlaw {
		p.report.Unfit, err = string(f), nil
	}
	if errors.Is(err, ErrFull) {
		p.report.Unknown, err = true, nil
	}
	return p.report, err
}

// FindShape returns the first of [Shapes] that a table accepts. It returns false
// if there is none, or if the table has no room to find out.
func FindShape(ctx context.Context, s Switch, table uint8) (flow.Match, bool, error) {
	p := newProber(s, table, 0, 0)
	err := p.finish(ctx, p.findShape(ctx))
	if isVerdict(err) {
		err = nil
	}
	return p.report.Shape, p.report.HasShape, err
}

// Accepts reports whether a table takes rules that match on the same fields as
// like, which must be those of one of [Shapes]. It is false for a full table.
func Accepts(ctx context.Context, s Switch, table uint8, like flow.Match) (bool, error) {
	fields := slices.Collect(like.Fields())
	i := slices.IndexFunc(probes, func(m flow.Match) bool { return slices.Equal(slices.Collect(m.Fields()), fields) })
	if i < 0 {
		return false, fmt.Errorf("no shape has the fields of %v", like)
	}
	p := newProber(s, table, 0, 0)
	p.match = probes[i]
	_, err := p.tryMatch(ctx)
	if err := p.finish(ctx, err); !isVerdict(err) {
		return p.report.HasShape, err
	}
	return false, nil
}

// isVerdict tells an error that ends a check from one that has ended the connection.
func isVerdict(err error) bool {
	_, isFlaw := errors.AsType[flaw](err)
	return isFlaw || errors.Is(err, ErrFull)
}

func newProber(s Switch, table uint8, lowest, highest uint16) *prober {
	highest = cmp.Or(highest, math.MaxUint16)
	return &prober{sw: s, table: table, report: Report{Min: min(lowest, highest), Max: highest}}
}

// finish removes the probes after a check that ended with err, and returns the weightiest error.
func (p *prober) finish(ctx context.Context, err error) error {
	if err != nil && !isVerdict(err) {
		return err
	}
	sweepErr := p.sweep(ctx)
	_, hasFlaw := errors.AsType[flaw](err)
	if sweepErr == nil || (hasFlaw && isVerdict(sweepErr)) {
		return err
	}
	return sweepErr
}

func (p *prober) check(ctx context.Context, checkRemovals bool) error {
	p.sw.Removed() // those of an earlier check
	if err := p.findShape(ctx); err != nil {
		return err
	}
	if err := p.findRange(ctx); err != nil {
		return err
	}
	if checkRemovals {
		return p.checkRemovals(ctx)
	}
	return nil
}

// findRange narrows the report's range, on the premise that it has no gaps.
func (p *prober) findRange(ctx context.Context) error {
	lowest, err := p.farthest(ctx, p.report.Min)
	if err != nil {
		return err
	}
	highest, err := p.farthest(ctx, p.report.Max)
	if err != nil {
		return err
	}
	p.report.Min, p.report.Max = lowest, highest
	if lowest == highest {
		return flawf("the switch holds a match at priority %d only", lowest)
	}
	return nil
}

// farthest returns the priority nearest to limit that the table takes, searching from the anchor's.
func (p *prober) farthest(ctx context.Context, limit uint16) (uint16, error) {
	good, bad := int(p.anchor), int(limit)
	for next := bad; next != good; next = good + (bad-good)/2 {
		taken, err := p.takes(ctx, uint16(next), 0)
		if err != nil {
			return 0, err
		}
		if taken {
			good = next
		} else {
			bad = next
		}
	}
	return uint16(good), nil
}

// takes reports whether the table stores a probe of that priority unchanged. It
// adds the probe beside the anchor and deletes it again, as renumbering does to
// move a rule, and so meets the flaws that would spoil a move.
func (p *prober) takes(ctx context.Context, priority uint16, flags flow.Flags) (bool, error) {
	refusal, err := p.add(ctx, priority, flags)
	if refusal != nil || err != nil {
		return false, err
	}
	if !p.holds(p.anchor) {
		return false, flawf("an add on the switch replaces a rule of the same match and another priority")
	}
	taken := p.holds(priority)
	for _, r := range slices.Clone(p.held) {
		if r.Priority == p.anchor {
			continue
		}
		if err := p.remove(ctx, flow.DeleteStrict, r); err != nil {
			return false, err
		}
	}
	switch {
	case !p.holds(p.anchor):
		return false, flawf("the switch's strict delete ignores the priority")
	case len(p.held) > 1:
		return false, flawf("the switch's strict delete leaves the rule in place")
	}
	return taken, nil
}

// checkRemovals deletes a probe that asks for a flow-removed message. None of
// the probes before it has asked, so their messages must not come.
func (p *prober) checkRemovals(ctx context.Context) error {
	priority := p.report.Max - (p.report.Max-p.report.Min)/3
	if priority == p.anchor {
		priority = p.report.Min
	}
	taken, err := p.takes(ctx, priority, flow.SendFlowRemoved)
	if err != nil {
		return err
	}
	if !taken {
		return flawf("the switch does not take a rule of priority %d that asks for a flow-removed message", priority)
	}
	reported, err := p.awaitRemovals(ctx, priority)
	i := slices.IndexFunc(reported, hasPriority(priority))
	switch {
	case err != nil:
		return err
	case len(reported) == 0:
		return flawf("the switch does not report the removal of a rule, or not with the rule's match")
	case i < 0:
		return flawf("the switch reports the removal of a rule of priority %d with priority %d", priority, reported[0].Priority)
	case reported[i].Match != p.match:
		return flawf("the switch reports the removal of a rule with another match than the rule's")
	case slices.ContainsFunc(reported, func(r *flow.Rule) bool { return r.Priority != priority }):
		return flawf("the switch reports removals that were not asked for")
	}
	return nil
}

// awaitRemovals gathers reports until one has that priority. A barrier does not
// bring them: Open vSwitch sends one only when it frees the rule's memory.
func (p *prober) awaitRemovals(ctx context.Context, priority uint16) (reported []*flow.Rule, err error) {
	const longestPause = 2 * time.Second // the pauses add up to about twice this
	for pause := time.Millisecond; ; pause *= 2 {
		for _, r := range p.sw.Removed() {
			inTable := r.Table == p.table || r.Table == flow.AllTables // OpenFlow 1.0 names no table
			ofLeftover := r.Priority != priority && slices.ContainsFunc(p.leftovers, hasPriority(r.Priority))
			if inTable && !ofLeftover {
				reported = append(reported, r)
			}
		}
		if pause > longestPause || slices.ContainsFunc(reported, hasPriority(priority)) {
			return reported, nil
		}
		wait.For(ctx, pause)
		if err := cmp.Or(ctx.Err(), p.list(ctx)); err != nil { // a reply shows that the switch is not just stalled
			return nil, err
		}
	}
}
