package ofswitch

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/openflow/ofp"
)

// This file keeps the meaning of text, and of later versions, on a switch that
// has OpenFlow 1.0 and none of Open vSwitch's extensions.

func (s *Switch) plain10() bool { return s.conn.Version() == ofp.V10 && !s.encoder.Nicira }

// checkMatch refuses a match that the switch might take for a wider one. A match
// that was written in OpenFlow 1.0, or names a rule that is there, is its own.
func (s *Switch) checkMatch(step backends.Step) error {
	m := step.Mod
	namesHeldRule := step.Old != nil && step.Old.Match == m.Match
	if !s.plain10() || writtenIn(m) == ofp.V10 || namesHeldRule {
		return nil
	}
	if f := ofp.Unsure10(&m.Match, s.conn.Features()); f != nil {
		return fmt.Errorf("this OpenFlow 1.0 switch may ignore %s in %q; use OpenFlow 1.3", f.Name(), m.Match)
	}
	return nil
}

// mustLook reports whether a step is a modify that may neither set a cookie nor
// add a rule, and does not say which rule is surely there for it.
func (s *Switch) mustLook(step backends.Step) bool {
	m := step.Mod
	if !s.plain10() || m.Upserts() {
		return false
	}
	surelyThere := step.Old != nil && !step.Old.Expires() && !m.Filtered()
	return m.Command == flow.Modify || (m.Command == flow.ModifyStrict && !surelyThere)
}

// modifyFound runs one such step: it reads the rules that the modify selects,
// and sends a strict modify for each. That repeats the rule's cookie, and its
// timeouts too, lest a rule that has just expired come back for good.
func (s *Switch) modifyFound(ctx context.Context, steps []backends.Step) ([]backends.Rejection, error) {
	m := steps[0].Mod
	trial := *m
	trial.Wire, trial.CookieMask = nil, 0
	_, err := s.encoder.AppendFlowMod(nil, 0, &trial)
	if err = cmp.Or(err, s.checkMatch(steps[0])); err != nil {
		return []backends.Rejection{unsupported(0, err)}, nil
	}
	entries, err := s.Rules(ctx, &flow.Mod{Rule: flow.Rule{Match: m.Match, Table: flow.AllTables}})
	if err != nil {
		return nil, err
	}
	var found flow.Table
	for _, e := range entries {
		found.Commit(flow.Change{New: e.Rule})
	}
	changes, err := found.Effect(nil, m)
	if refusal, ok := errors.AsType[*flow.Error](err); ok {
		return []backends.Rejection{{Err: refusal}}, nil
	}
	if len(changes) == 0 {
		return nil, nil
	}
	each := make([]backends.Step, len(changes))
	for i, c := range changes {
		each[i].Mod = &flow.Mod{Command: flow.ModifyStrict, Version: uint8(s.Version()), Rule: *c.New}
	}
	last := &each[len(each)-1]
	last.Mod.Buffer, last.Wait = m.Buffer, m.Buffer.Set
	rejected, err := s.send(ctx, each)
	if len(rejected) > 0 {
		rejected = []backends.Rejection{{Err: rejected[0].Err}}
	}
	return rejected, err
}
