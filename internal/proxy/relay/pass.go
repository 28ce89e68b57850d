package relay

import (
	"errors"
	"slices"

	"tailor/flow"
	"tailor/internal/frontend"
	"tailor/internal/openflow/event"
	"tailor/internal/openflow/ofp"
)

// ErrEnded means that a session's messages were not sent, because it has ended.
var ErrEnded = errors.New("the session has ended")

// Pass sends the switch the first of the events, and the controller its answers. It may take along some of those that
// follow, and returns the switch's refusal, or nil, for each that it took. The first is a message, or the add of a reaction.
func (s *Session) Pass(events []event.Event, forward frontend.Forward) ([]*flow.Error, error) {
	s.passing.Lock()
	defer s.passing.Unlock()
	if s.hasEnded() {
		return nil, ErrEnded
	}
	first := ofp.Message(events[0].Raw)
	if reply, handled := s.answerItself(first); handled {
		if reply != nil {
			s.send(reply)
		}
		return []*flow.Error{refusalIn(reply)}, nil
	}
	refusals, err := forward(frontend.Passage{On: s.channel, Events: s.outgoing(events), Answer: s.answer})
	if err == nil && first.Type() == ofp.TypeRoleRequest && refusals[0] == nil {
		s.relay.roles.Request(&s.role, first) // to know whose flow-mods to refuse
	}
	return refusals, err
}

// MayWrite reports whether the controller's role lets it change the switch.
func (s *Session) MayWrite() bool { return !s.role.Secondary() }

// Reacts reports whether a flow-mod may go by the session's own connection.
func (s *Session) Reacts() bool {
	escapesFence := s.relay.fenced && !s.shared() // only our own connection has claimed the master's role
	return s.MayWrite() && !escapesFence
}

func (s *Session) hasEnded() bool {
	select {
	case <-s.ended:
		return true
	default:
		return false
	}
}

// outgoing returns the first events that go together, as the switch is to get them.
func (s *Session) outgoing(events []event.Event) []event.Event {
	events = events[:together(events)]
	if substitute := s.substitute(events[0].Raw); substitute != nil {
		events = []event.Event{{Kind: event.Message, Raw: substitute, Switch: s.id}}
	}
	for i := range events {
		s.asked.note(events[i].Raw)
	}
	return events
}

// answer passes on what the switch says while the session's messages are with it.
func (s *Session) answer(reply ofp.Message) {
	switch {
	case reply.Type() == ofp.TypeGetConfigReply:
		s.send(s.settings.reported(reply))
	case s.shared() && !s.asked.has(reply) && s.relay.routeLate(reply):
	default:
		s.send(reply)
	}
}

// keepsRoles reports whether roles are decided here. They must be if the switch
// cannot tell the controller from us, or if we need the master's role ourselves.
func (s *Session) keepsRoles() bool { return s.shared() || s.relay.fenced }

// answerItself answers in the switch's place where that cannot know the answer.
func (s *Session) answerItself(m ofp.Message) (reply ofp.Message, handled bool) {
	switch t := m.Type(); {
	case s.role.Forbids(m):
		return m.Refuse(ofp.IsSecondary), true
	case t == ofp.TypeBarrierRequest: // it overtakes a reload, and all that it stands for has passed
		return m.Reply(ofp.TypeBarrierReply, nil), true
	case t == ofp.TypeRoleRequest && s.keepsRoles():
		return s.takeRole(m), true
	case t == ofp.TypeGetAsyncRequest && s.keepsRoles() && s.version == ofp.V13:
		return m.Reply(ofp.TypeGetAsyncReply, s.settings.masks().encode()), true
	case t == ofp.TypeSetFlowFormat && s.shared():
		s.nxm.Store(slices.ContainsFunc(m.Body(), func(b byte) bool { return b != 0 }))
		return nil, true
	case t == ofp.TypeFlowModTableID && s.shared(): // our own flow-mods depend on this, as on the format
		return nil, true
	}
	return nil, false
}

// takeRole carries out a role request. From OpenFlow 1.4 on, the master that it deposes is told.
func (s *Session) takeRole(request ofp.Message) ofp.Message {
	others := slices.DeleteFunc(s.relay.all(), func(o *Session) bool { return o == s || o.role.Secondary() })
	reply := s.relay.roles.Request(&s.role, request)
	for _, o := range others {
		if o.role.Secondary() && o.version >= ofp.V14 {
			granted, _ := ofp.ParseRole(reply)
			// A role status has the layout of a role reply, and reason 0 is another's request.
			status := ofp.Role{Role: ofp.RoleSecondary, Generation: granted.Generation}.Encode(o.version, 0)
			o.send(status.Reply(ofp.TypeRoleStatus, status.Body()))
		}
	}
	return reply
}

// together returns how many events may go without a barrier between them: the
// additions to a bundle, a run of packet-outs, or the pages of a request. None has
// an effect that its neighbours could depend on. Anything else goes alone, so that it
// keeps its place even on a switch that reorders, and so that its error is its own.
func together(events []event.Event) int {
	if events[0].Kind == event.Mod { // a reaction
		return len(events)
	}
	t, n := ofp.Message(events[0].Raw).Type(), 1
	for n < len(events) && ofp.Message(events[n].Raw).Type() == t && continues(events[n-1].Raw) {
		n++
	}
	return n
}

func continues(m ofp.Message) bool {
	if m.Type() == ofp.TypeMultipartRequest {
		page, _ := ofp.ParseMultipart(m)
		return page.More
	}
	return m.Type() == ofp.TypeBundleAdd || m.Type() == ofp.TypePacketOut
}

func refusalIn(reply ofp.Message) *flow.Error {
	e, err := ofp.ParseError(reply)
	if err != nil {
		return nil
	}
	return e.Flow()
}
