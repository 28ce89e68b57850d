package tc

import (
	"encoding/binary"

	"tailor/flow"
)

// A helper is a filter of ours that stands for no rule. Its cookie is big-endian:
//
//	8 bits   helperVersion1
//	8 bits   its role
//	32 bits  an anchor's key
type helper struct {
	place
	role   role
	key    regionKey
	target uint32 // the chain that a jump leads to
	flags  uint32
}

type role uint8

const (
	roleJump    role = 1 // see split.go
	roleAnchor  role = 2 // see split.go
	roleStandIn role = 3 // see [table.replaceInSteps]
)

const (
	helperVersion1   = 0b101010 << 2
	helperCookieSize = 6
)

func helperCookie(r role, k regionKey) []byte {
	return binary.BigEndian.AppendUint32([]byte{helperVersion1, byte(r)}, uint32(k))
}

// decodeHelper reads the kernel's description of a filter, and reports false if it is not a helper.
func decodeHelper(message []byte) (helper, bool) {
	d, marked := describe(message)
	cookie := d.first[actionCookie]
	if !marked || len(cookie) != helperCookieSize || cookie[0] != helperVersion1 {
		return helper{}, false
	}
	return helper{
		place: d.place, role: role(cookie[1]), key: regionKey(binary.BigEndian.Uint32(cookie[2:])),
		target: decodeActions(d.actions)[0].verdict &^ verdictGotoChain, flags: d.options.uint32(flowerFlags),
	}, true
}

func (t *translator) encodeJump(table uint8, s split) []byte {
	jump := []action{{verdict: verdictGotoChain | s.chain}}
	body, _ := t.encodeFilter(s.jump(table), jump, helperCookie(roleJump, 0), t.offload.flags(), func(e *encoder) *flow.Error {
		return t.encodeMatch(e, &allIPv6, dot1Q) // never refused
	})
	return body
}

func (t *translator) encodeAnchor(s split) ([]byte, *flow.Error) {
	return t.encodeFilter(s.anchor(), []action{{verdict: verdictPass}}, helperCookie(roleAnchor, s.key), t.offload.flags(), func(e *encoder) *flow.Error {
		return t.encodeAnchorMatch(e, s.key)
	})
}

// encodeStandIn returns a filter that does what the rule's does, under another key.
// All packets come from our one device, so it names that if the rule does not, and
// the other way round. It returns nil for a rule that can meet no packet.
func (t *translator) encodeStandIn(r *flow.Rule, p place) []byte {
	port, _ := r.Match.Get(inPort)
	if port != nil && t.ports[binary.BigEndian.Uint32(port)] != t.ingress {
		return nil
	}
	// The rule's own filter reports what cannot be encoded.
	actions, _ := t.translateActions(r)
	body, _ := t.encodeFilter(p, actions, helperCookie(roleStandIn, 0), t.flagsAt(p), func(e *encoder) *flow.Error {
		if port == nil {
			e.string(flowerInDevice, t.ingress.name)
		}
		fromAnyPort := r.Match.With(inPort, make([]byte, 4), make([]byte, 4))
		return t.encodeMatch(e, &fromAnyPort, p.tagType())
	})
	return body
}
