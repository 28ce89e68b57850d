package emulator

import (
	"bytes"

	"tailor/internal/openflow/ofp"
)

// answer serves any message but a flow-mod, and returns the replies.
func (a *agent) answer(c *controller, m ofp.Message) []ofp.Message {
	var reply ofp.Message
	switch t := m.Type(); {
	case m.Version() != ofp.V13:
		reply = ofp.Error{Code: ofp.BadVersion, Data: m}.Encode(ofp.V13, m.XID())
	case c.role.Forbids(m):
		reply = m.Refuse(ofp.IsSecondary)
	case t == ofp.TypeBarrierRequest:
		a.hardware.clock.spend(a.config.Profile.Cost.Barrier)
		reply = m.Reply(ofp.TypeBarrierReply, nil)
	case t == ofp.TypeRoleRequest:
		reply = a.roles.Request(&c.role, m)
	case t == ofp.TypePacketOut:
		reply = a.packetOut(m)
	default:
		return a.responder.Answer(m)
	}
	if reply == nil {
		return nil
	}
	return []ofp.Message{reply}
}

// packetOut returns an error message, or nil.
func (a *agent) packetOut(m ofp.Message) ofp.Message {
	out, err := ofp.ParsePacketOut(m)
	if err != nil {
		return m.Refuse(ofp.CodeOf(err))
	}
	if out.Buffer != ofp.NoBuffer {
		return m.Refuse(ofp.BufferUnknown)
	}
	const upToLength = 8 // the length to send on means nothing here
	if bytes.Contains(out.Actions, ofp.Output(ofp.V13, ofp.PortTable)[:upToLength]) {
		for _, in := range forward(a.hardware.tables(), out) {
			a.announce(in.Encode(ofp.V13, 0))
		}
	}
	return nil
}
