package relay

import (
	"slices"

	"tailor/internal/openflow/event"
	"tailor/internal/openflow/ofp"
)

// Relay sends an observed switch the first of some events that [Session.Screen] has counted, byte for byte,
// and returns how many. The switch answers them itself. If none can go that way, they need [Session.Pass]:
// on a connection that controllers share, the switch could not tell their roles apart, nor we its answers.
func (s *Session) Relay(events []event.Event) (taken int, err error) {
	s.passing.Lock()
	defer s.passing.Unlock()
	if s.hasEnded() {
		return 0, ErrEnded
	}
	if !s.relay.front.Relays() || (s.shared() && (s.relay.sole() != s || s.role.Secondary())) {
		return 0, nil
	}
	var out []byte
	for i := range events {
		m := ofp.Message(events[i].Raw)
		if s.shared() && resigns(m) {
			break
		}
		out = append(out, s.noteRelayed(m)...)
		taken++
	}
	err = s.relay.front.Relay(s.channel, out)
	if err != nil && !s.shared() && s.channel.Err() != nil {
		return 0, ErrEnded
	}
	return taken, err
}

// resigns reports whether a message asks for the secondary role.
func resigns(m ofp.Message) bool {
	role, err := ofp.ParseRole(m)
	return err == nil && role.Role == ofp.RoleSecondary
}

// noteRelayed keeps what a message sets, and returns it as the switch is to get it.
func (s *Session) noteRelayed(m ofp.Message) ofp.Message {
	s.asked.note(m)
	switch m.Type() {
	case ofp.TypeRoleRequest:
		s.relay.roles.Request(&s.role, m)
	case ofp.TypeSetFlowFormat:
		s.nxm.Store(slices.ContainsFunc(m.Body(), func(b byte) bool { return b != 0 }))
	case ofp.TypeSetConfig:
		if substitute := s.substitute(m); substitute != nil {
			return substitute
		}
	}
	return m
}

// sole returns the session that has an observed switch's connection to itself, or nil.
func (r *Relay) sole() *Session {
	sharing := slices.DeleteFunc(r.all(), func(s *Session) bool { return !s.shared() })
	if len(sharing) != 1 || !r.front.Relays() {
		return nil
	}
	return sharing[0]
}
