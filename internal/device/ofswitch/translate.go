package ofswitch

import (
	"tailor/backends"
	"tailor/flow"
	"tailor/internal/openflow/ofp"
)

// translate returns the mod that has the step's effect on this connection. The
// versions disagree on one thing that the encoder cannot settle without the
// table: in OpenFlow 1.0 a modify sets the cookie and adds an absent rule, and
// later it does neither. It is not for a step of which mustLook holds.
func (s *Switch) translate(step backends.Step) *flow.Mod {
	m, is10 := step.Mod, s.conn.Version() == ofp.V10
	if m.Command != flow.ModifyStrict || m.Upserts() == is10 || s.encoder.Nicira {
		return m
	}
	t := *m
	t.Wire, t.Version = nil, uint8(s.Version())
	switch {
	case is10:
		t.Cookie, t.CookieMask = step.Old.Cookie, 0
	case step.New != nil && (step.Old == nil || step.Old.Cookie != step.New.Cookie):
		t.Command, t.Rule = flow.Add, *step.New
	}
	return &t
}

// sayable returns m with a match that needs no extension which the switch lacks,
// if there is one that takes the same packets. A mod that goes as it came is left alone.
func (s *Switch) sayable(m *flow.Mod) *flow.Mod {
	if s.nicira {
		return m
	}
	asItCame := len(m.Wire) >= ofp.HeaderLen && ofp.Message(m.Wire).Version() == s.Version()
	standard := ofp.Standard(s.Version(), m.Match)
	if asItCame || standard == m.Match {
		return m
	}
	t := *m
	t.Match = standard
	return &t
}
