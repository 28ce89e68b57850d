package measure

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/fitness"
	"tailor/internal/openflow/ofp"
	"tailor/profiles"
)

// This file runs the checks that serve makes before it renumbers a switch, and
// fits the timed rules to what the table takes.

// checkFitness finds the switch's flaws, its range of priorities and a form for the timed rules.
func (s *survey) checkFitness(ctx context.Context) (err error) {
	s.progress("checking priorities, strict deletes and removal reports")
	if err := s.enablePacketIn(ctx); err != nil { // which also enables flow-removed messages
		return err
	}
	s.fitness, err = fitness.Probe(ctx, probeLink{s}, s.Table, 0, 0, true)
	if err != nil {
		return err
	}
	if err := s.chooseForm(ctx); err != nil {
		return err
	}
	// The check of barriers comes first, because the listings above must allow for
	// a lag. But it may have failed only for its priority.
	if s.middle() != usualPriority && !s.lagKnown {
		return s.checkBarriers(ctx)
	}
	return nil
}

// chooseForm takes the first form that the table accepts. If there is none, the
// first stays, and the switch's refusal of it will be the error of the run.
func (s *survey) chooseForm(ctx context.Context) error {
	for _, form := range forms {
		accepted, err := fitness.Accepts(ctx, probeLink{s}, s.Table, form)
		if err != nil {
			return err
		}
		if accepted {
			s.form, s.noWide = form, form != narrow
			return checkRange(form, s.others)
		}
	}
	return nil
}

// checkRange refuses other rules that the probe rules could overwrite or delete.
func checkRange(probes flow.Match, others []flow.Rule) error {
	for i := range others {
		if r := &others[i]; probes.Covers(&r.Match) {
			return fmt.Errorf("the rule %q lies inside the probes' own range, %v, where it could be overwritten; remove it first", r.String(), probes)
		}
	}
	return nil
}

// usualPriority is the middle of the whole range.
const usualPriority = 0x8000

// middle is the priority of the ballast, and of bursts of one priority.
func (s *survey) middle() uint16 { return uint16((int(s.fitness.Min) + int(s.fitness.Max) + 1) / 2) }

// priority returns the one that lies so far from the middle, or the nearest that the table takes.
func (s *survey) priority(offset int) uint16 {
	return uint16(min(max(int(s.middle())+offset, int(s.fitness.Min)), int(s.fitness.Max)))
}

// priorities returns the range for a profile, which leaves out one that has no limit.
func priorities(lowest, highest uint16) profiles.Priorities {
	if lowest == 0 && highest == math.MaxUint16 {
		return profiles.Priorities{}
	}
	return profiles.Priorities{Min: lowest, Max: highest}
}

// A probeLink is the survey's switch as a [fitness.Switch].
type probeLink struct{ s *survey }

func (p probeLink) Apply(ctx context.Context, steps []backends.Step) (rejected []backends.Rejection, _ error) {
	l := p.s.link
	for i, step := range steps {
		mods := []flow.Mod{*step.Mod}
		if _, err := l.encode(mods, false); err != nil {
			rejected = append(rejected, backends.Rejection{Step: i, Err: &flow.Error{Code: "unsupported", Message: err.Error()}})
			continue
		}
		_, err := l.apply(ctx, mods, false)
		if refusal, isRefusal := errors.AsType[ofp.Error](err); isRefusal {
			rejected = append(rejected, backends.Rejection{Step: i, Err: refusal.Flow()})
		} else if err != nil {
			return nil, err
		}
	}
	return rejected, nil
}

func (p probeLink) Rules(ctx context.Context, selectors ...*flow.Mod) (rules []*flow.Rule, _ error) {
	time.Sleep(p.s.lag)
	for _, selector := range selectors {
		selected, err := p.s.link.selected(ctx, selector)
		if err != nil {
			return nil, err
		}
		for i := range selected {
			rules = append(rules, &selected[i])
		}
	}
	return rules, nil
}

func (p probeLink) Removed() (rules []*flow.Rule) {
	rules, p.s.link.removed = p.s.link.removed, nil
	return rules
}
