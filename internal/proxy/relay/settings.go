package relay

import (
	"cmp"
	"encoding/binary"
	"slices"
	"strings"
	"sync/atomic"

	"tailor/internal/openflow/ofp"
)

// This file keeps the settings of a controller's connection that tailor's
// connection to the switch cannot take in its place.

// masks say which reasons for a packet-in, a port status and a removal a
// controller is told of: as a master or an equal, and as a slave.
type masks [3][2]uint32

var maskedEvents = []ofp.Type{ofp.TypePacketIn, ofp.TypePortStatus, ofp.TypeFlowRemoved}

// defaultMasks are OpenFlow 1.3's.
var defaultMasks = masks{{0b11, 0}, {0b111, 0b111}, {0b1111, 0}}

func (m masks) encode() []byte {
	body, _ := binary.Append(nil, binary.BigEndian, m) // its size is fixed
	return body
}

// settings are safe for concurrent use.
type settings struct {
	asked atomic.Pointer[masks] // nil until the controller sets them
	// noMissData says that the controller wants no packet data, and the switch was told otherwise.
	noMissData atomic.Bool
}

func (s *settings) masks() masks { return *cmp.Or(s.asked.Load(), &defaultMasks) }

// wants reports whether a controller in the given role is told of an event.
func (s *settings) wants(event ofp.Message, secondary bool) bool {
	asked := s.asked.Load()
	reason, known := ofp.EventReason(event)
	if asked == nil || !known {
		return !secondary || event.Type() == ofp.TypePortStatus
	}
	role := 0
	if secondary {
		role = 1
	}
	return asked[slices.Index(maskedEvents, event.Type())][role]&(1<<reason) != 0
}

// reported returns a get-config reply with the length that the controller has set.
func (s *settings) reported(reply ofp.Message) ofp.Message {
	if !s.noMissData.Load() || len(reply.Body()) != configLen {
		return reply
	}
	return withMissLength(reply, 0)
}

// configLen is the size of a switch configuration: its flags, and how much of a packet a table miss sends.
const configLen = 4

func withMissLength(m ofp.Message, length uint16) ofp.Message {
	m = slices.Clone(m)
	binary.BigEndian.PutUint16(m.Body()[2:], length)
	return m
}

// substitute notes what m sets, and returns the message to send in its place, or nil.
func (s *Session) substitute(m ofp.Message) ofp.Message {
	if m.Type() == ofp.TypeSetConfig && len(m.Body()) == configLen {
		// Open vSwitch sends no events at all to a peer that has dialled it and set the
		// length to zero. Since it buffers no packets, the length has no other effect.
		silences := binary.BigEndian.Uint16(m.Body()[2:]) == 0 && s.relay.dialledOpenVSwitch() && (s.events || s.shared())
		s.settings.noMissData.Store(silences)
		if silences {
			return withMissLength(m, 1)
		}
	}
	body, sets := ofp.AsyncMasks(m)
	if !sets || !s.keepsRoles() {
		return nil
	}
	// The switch does not know the controller's role. It is asked for what any
	// session on the connection wants in any role, and each takes its share.
	asked := new(masks)
	_, _ = binary.Decode(body, binary.BigEndian, asked) // AsyncMasks has checked the size
	s.settings.asked.Store(asked)
	all := defaultMasks
	for _, other := range s.relay.all() {
		if other.channel != s.channel {
			continue
		}
		for kind, roles := range other.settings.masks() {
			all[kind][0] |= roles[0] | roles[1]
		}
	}
	return slices.Concat(m[:len(m)-len(body)], all.encode())
}

func (r *Relay) dialledOpenVSwitch() bool {
	info := r.front.Device().Info()
	return info.Dialled && strings.Contains(info.Description.Hardware, "Open vSwitch")
}
