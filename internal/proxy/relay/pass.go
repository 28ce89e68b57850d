package relay

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"tailor/flow"
	"tailor/internal/openflow/ofp"
	"tailor/internal/trace"
)

// ErrEnded means that a session's messages were not sent, because it has ended.
var ErrEnded = errors.New("the session has ended")

// Pass sends the switch the first of the events, which is a trace.Message, and
// the controller its answers. It may take along some of those that follow, and
// returns the switch's refusal, or nil, for each that it took.
func (s *Session) Pass(ctx context.Context, events []trace.Event) ([]*flow.Error, error) {
	s.passing.Lock()
	defer s.passing.Unlock()
	select {
	case <-s.ended:
		return nil, ErrEnded
	default:
	}
	first := ofp.Message(events[0].Raw)
	if reply, handled := s.standIn(first); handled {
		if reply != nil {
			s.send(reply)
		}
		return []*flow.Error{refusalIn(reply)}, nil
	}

	events = events[:together(events)]
	var messages []byte
	for i := range events {
		messages = append(messages, events[i].Raw...)
	}
	refusals := make([]*flow.Error, len(events))
	err := s.line().Forward(ctx, messages, func(reply []byte) {
		if refusal := refusalIn(reply); refusal != nil {
			refusals[culprit(events, refusals, reply)] = refusal
		}
		s.send(reply)
	})
	if first.Type() == ofp.TypeRoleRequest && refusals[0] == nil {
		s.relay.roles.Request(&s.role, first) // to know whose flow-mods to refuse
	}
	return refusals, err
}

// keepsRoles reports whether roles are settled here. They must be if the switch
// cannot tell the controller from us, or if we need the master's role ourselves.
func (s *Session) keepsRoles() bool { return s.shared() || s.relay.fenced }

// standIn answers in the switch's place where that cannot know the answer.
func (s *Session) standIn(m ofp.Message) (reply ofp.Message, handled bool) {
	switch t := m.Type(); {
	case s.role.Forbids(m):
		return m.Refuse(ofp.IsSecondary), true
	case t == ofp.TypeRoleRequest && s.keepsRoles():
		return s.takeRole(m), true
	case s.shared() && t == ofp.TypeSetFlowFormat:
		s.nxm.Store(slices.ContainsFunc(m.Body(), func(b byte) bool { return b != 0 }))
		return nil, true
	case s.shared() && t == ofp.TypeFlowModTableID: // our own flow-mods depend on these two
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
func together(events []trace.Event) int {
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

// culprit returns the first event without a refusal that the error message
// quotes. A controller may give all its messages one transaction id, so that
// decides only if the quote is of no help.
func culprit(events []trace.Event, refusals []*flow.Error, reply ofp.Message) int {
	e, _ := ofp.ParseError(reply)
	sameID := -1
	for i := range events {
		m := ofp.Message(events[i].Raw)
		if refusals[i] != nil || m.XID() != reply.XID() {
			continue
		}
		if len(e.Data) >= ofp.HeaderLen && bytes.Contains(m, e.Data) { // it may quote the message within a bundle-add
			return i
		}
		if sameID < 0 {
			sameID = i
		}
	}
	return max(sameID, 0)
}

func refusalIn(reply ofp.Message) *flow.Error {
	e, err := ofp.ParseError(reply)
	if err != nil {
		return nil
	}
	return e.Flow()
}
