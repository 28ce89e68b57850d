package fitness

import (
	"context"
	"math"
	"slices"
	"strings"

	"tailor/backends"
	"tailor/flow"
)

// cookie marks a probe, should the switch change its match. It is "tailor" in ASCII and a number.
const cookie = 0x7461696c6f720002

// A prober adds and deletes the probes of one table, and believes only what the switch then lists.
type prober struct {
	sw     Switch
	table  uint8
	report Report

	match flow.Match   // of every probe
	held  []*flow.Rule // the probes that the switch listed last
	// anchor is the priority of the first probe, which stays while the others come and go.
	anchor uint16
	// leftovers are the probes of an earlier check, which may have asked for flow-removed messages.
	leftovers []*flow.Rule
}

// findShape tries each shape until the table holds the anchor.
func (p *prober) findShape(ctx context.Context) error {
	for i, shape := range Shapes {
		p.match = probes[i]
		anchored, err := p.tryMatch(ctx)
		if p.report.HasShape {
			p.report.Shape = shape
		}
		switch {
		case anchored || err != nil:
			return err
		case p.report.HasShape:
			return flawf("the switch stores other priorities than it is given")
		}
	}
	return flawf("table %d accepts no probe rule or placeholder, so it cannot be checked", p.table)
}

// tryMatch adds a probe at one priority after another, until one is stored
// unchanged or the match proves to be at fault.
func (p *prober) tryMatch(ctx context.Context) (anchored bool, err error) {
	for _, priority := range p.anchorPriorities() {
		refusal, err := p.add(ctx, priority, 0)
		switch {
		case err != nil:
			return false, err
		case refusal != nil && rulesOutShape(refusal):
			return false, nil
		case refusal != nil:
			continue
		case len(p.held) == 0:
			return false, p.removeWidened(ctx, priority)
		}
		p.report.HasShape = true
		if p.holds(priority) {
			p.anchor = priority
			return true, p.removeLeftovers(ctx)
		}
		if err := p.sweep(ctx); err != nil {
			return false, err
		}
	}
	return false, nil
}

// anchorPriorities returns the priorities at which to try the first probe. A
// switch may drop a field that it cannot match, and the wider probe must then
// neither hide nor overwrite much: so the first is low, and none is a round
// number. They are odd, to expose a switch that ignores the low bits.
func (p *prober) anchorPriorities() (priorities []uint16) {
	lowest, highest := int(p.report.Min), int(p.report.Max)
	for _, above := range []int{13, 3, 211, 3011, 33013, 60013} {
		priority := uint16(min((lowest+above)|1, highest))
		if !slices.Contains(priorities, priority) {
			priorities = append(priorities, priority)
		}
	}
	return priorities
}

// rulesOutShape reports whether another priority would surely be refused as well.
// Before OpenFlow 1.4 there is no error for a bad priority, so any vague one may mean that.
func rulesOutShape(refusal *flow.Error) bool {
	kind, _, _ := strings.Cut(refusal.Code, "/")
	return slices.Contains([]string{"bad_match", "bad_action", "bad_instruction", "bad_table_id", "unsupported"}, kind)
}

func (p *prober) probe(priority uint16, flags flow.Flags) *flow.Rule {
	return &flow.Rule{Table: p.table, Priority: priority, Match: p.match, Cookie: cookie, Flags: flags}
}

// add returns the switch's refusal of a probe, or nil. For a full table it returns [ErrFull].
func (p *prober) add(ctx context.Context, priority uint16, flags flow.Flags) (*flow.Error, error) {
	r := p.probe(priority, flags)
	refusal, err := p.send(ctx, backends.Step{Mod: &flow.Mod{Command: flow.Add, Rule: *r}, New: r})
	switch {
	case refusal != nil && refusal.Code == flow.TableFull:
		return nil, ErrFull
	case refusal != nil || err != nil:
		return refusal, err
	}
	return nil, p.list(ctx)
}

// remove deletes a probe. Whether that has worked shows in p.held.
func (p *prober) remove(ctx context.Context, command flow.Command, r *flow.Rule) error {
	if _, err := p.send(ctx, deletion(command, r)); err != nil {
		return err
	}
	return p.list(ctx)
}

func deletion(command flow.Command, r *flow.Rule) backends.Step {
	return backends.Step{Old: r, Mod: &flow.Mod{Command: command, Rule: flow.Rule{Table: r.Table, Priority: r.Priority, Match: r.Match}}}
}

// removeLeftovers deletes the probes of a check that was cut short. It starts
// afresh, because a flawed strict delete would take the anchor with them.
func (p *prober) removeLeftovers(ctx context.Context) error {
	if len(p.held) == 1 {
		return nil
	}
	p.leftovers = p.held
	if err := p.sweep(ctx); err != nil {
		return err
	}
	_, err := p.add(ctx, p.anchor, 0)
	return err
}

// sweep deletes every probe. A non-strict delete is the last resort. It is safe
// because the switch has shown that it keeps the probes' match as it is.
func (p *prober) sweep(ctx context.Context) error {
	for _, command := range []flow.Command{flow.DeleteStrict, flow.Delete} {
		for tries := len(p.held); tries > 0 && len(p.held) > 0; tries-- {
			if err := p.remove(ctx, command, p.held[0]); err != nil {
				return err
			}
		}
	}
	if len(p.held) > 0 {
		return flawf("the switch does not delete the probe rule %q", p.held[0].String())
	}
	return nil
}

// removeWidened deletes a probe that the switch has accepted and does not list.
// It may hold it under a wider match, which other rules can have too, so the
// delete names the cookie if the switch has kept that and can select by it.
func (p *prober) removeWidened(ctx context.Context, priority uint16) error {
	rules, err := p.sw.Rules(ctx, &flow.Mod{Command: flow.Delete, Rule: flow.Rule{Table: flow.AllTables}})
	if err != nil {
		return err
	}
	marked := slices.IndexFunc(rules, func(r *flow.Rule) bool { return r.Cookie == cookie && r.Match.Covers(&p.match) })
	if marked >= 0 {
		step := deletion(flow.DeleteStrict, rules[marked])
		step.Mod.Cookie, step.Mod.CookieMask = cookie, math.MaxUint64
		refusal, err := p.send(ctx, step)
		if refusal == nil {
			return err
		}
	}
	_, err = p.send(ctx, deletion(flow.DeleteStrict, p.probe(priority, 0))) // the switch widens this as it did the add
	return err
}

func (p *prober) send(ctx context.Context, step backends.Step) (*flow.Error, error) {
	rejected, err := p.sw.Apply(ctx, []backends.Step{step})
	if err != nil || len(rejected) == 0 {
		return nil, err
	}
	return rejected[0].Err, nil
}

// list reads the probes. It asks of all tables, because OpenFlow 1.0 lets the switch choose one.
func (p *prober) list(ctx context.Context) error {
	rules, err := p.sw.Rules(ctx, &flow.Mod{Command: flow.Delete, Rule: flow.Rule{Table: flow.AllTables, Match: p.match}})
	p.held = nil
	for _, r := range rules {
		if r.Table == p.table && r.Match == p.match {
			p.held = append(p.held, r)
		}
	}
	return err
}

func (p *prober) holds(priority uint16) bool {
	return slices.ContainsFunc(p.held, hasPriority(priority))
}

func hasPriority(priority uint16) func(*flow.Rule) bool {
	return func(r *flow.Rule) bool { return r.Priority == priority }
}
