package ofp

import (
	"bytes"
	"strings"

	"tailor/flow"
)

// NoBuffer is the buffer id of a message that refers to no buffered packet.
const NoBuffer uint32 = 0xffffffff

const oxmInPort = 0x80000004

// PacketIn is a packet that a switch hands to its controller.
type PacketIn struct {
	Buffer uint32
	InPort uint32
	Reason uint8
	Table  uint8  // from OpenFlow 1.3
	Cookie uint64 // from OpenFlow 1.3
	Data   []byte
}

// ParsePacketIn decodes a packet-in. Of the match it keeps only the port.
func ParsePacketIn(m Message) (PacketIn, error) {
	c := open(m, TypePacketIn, TypePacketIn)
	p := PacketIn{Buffer: c.u32()}
	c.skip(2)
	switch {
	case c.err != nil:
	case m.Version() == V10:
		p.InPort, p.Reason = c.port(V10), c.u8()
		c.skip(1)
	default:
		p.Reason, p.Table, p.Cookie, p.InPort = c.u8(), c.u8(), c.u64(), c.inPort()
		c.skip(2)
	}
	p.Data = c.rest()
	return p, c.err
}

// Encode builds the message, cutting a packet that does not fit.
func (p PacketIn) Encode(v Version, xid uint32) Message {
	b := build(v, TypePacketIn, xid).u32(p.Buffer).u16(uint16(len(p.Data)))
	if v == V10 {
		b = b.u16(uint16(p.InPort)).u8(p.Reason).pad(1)
	} else {
		b = b.u8(p.Reason).u8(p.Table).u64(p.Cookie).inPort(p.InPort).pad(2)
	}
	return finish(b.bytes(p.Data[:min(len(p.Data), MaxLen-len(b))]))
}

// PacketOut is a packet that a controller has a switch send.
type PacketOut struct {
	Buffer  uint32 // [NoBuffer] if Data holds the packet
	InPort  uint32
	Actions []byte // an action list, such as [Output] gives
	Data    []byte
}

// ParsePacketOut decodes a packet-out.
func ParsePacketOut(m Message) (PacketOut, error) {
	c := open(m, TypePacketOut, TypePacketOut)
	p := PacketOut{Buffer: c.u32()}
	var n uint16
	switch {
	case c.err != nil:
	case m.Version() == V10:
		p.InPort, n = c.port(V10), c.u16()
	case m.Version() < V15:
		p.InPort, n = c.u32(), c.u16()
		c.skip(6)
	default:
		n, _, p.InPort = c.u16(), c.u16(), c.inPort()
	}
	p.Actions, p.Data = c.take(int(n)), c.rest()
	return p, c.err
}

// PacketOutExtensions returns the actions of a packet-out that has any of Open vSwitch's own among them.
func PacketOutExtensions(m Message) (actions flow.Actions, ok bool) {
	if m.Type() != TypePacketOut {
		return actions, false
	}
	p, err := ParsePacketOut(m)
	if err != nil || !bytes.Contains(p.Actions, args().u32(nicira)) {
		return actions, false
	}
	list, err := readActions(p.Actions, m.Version(), 0)
	return flow.WireActions(strings.Join(list, ","), 0, nil), err == nil
}

// Encode builds the message, which must fit in [MaxLen].
func (p PacketOut) Encode(v Version, xid uint32) Message {
	b, n := build(v, TypePacketOut, xid).u32(p.Buffer), uint16(len(p.Actions))
	switch {
	case v == V10:
		b = b.u16(uint16(p.InPort)).u16(n)
	case v < V15:
		b = b.u32(p.InPort).u16(n).pad(6)
	default:
		b = b.u16(n).pad(2).inPort(p.InPort)
	}
	return finish(b.bytes(p.Actions).bytes(p.Data))
}

// Output returns the action that sends a whole packet to a port.
func Output(v Version, port uint32) []byte {
	if v == V10 {
		return builder(nil).u16(0).u16(8).u16(uint16(port)).u16(0xffff)
	}
	return builder(nil).u16(0).u16(16).u32(port).u16(0xffff).pad(6)
}

// inPort reads a match and returns the port in it.
func (c *cursor) inPort() uint32 {
	for fields := (cursor{b: c.oxms()}); fields.more(); {
		header := fields.u32()
		if header == oxmInPort {
			return fields.u32()
		}
		fields.skip(int(header & 0xff))
	}
	return PortAny
}

func (b builder) inPort(port uint32) builder {
	return b.u16(matchOXM).u16(12).u32(oxmInPort).u32(port).pad(4)
}

const matchOXM = 1

// oxms reads an ofp_match with its padding, and returns the fields in it.
func (c *cursor) oxms() []byte {
	typ, n := c.u16(), int(c.u16())
	if typ != matchOXM {
		c.fail(BadMatchType, "has a match that is not of type OXM")
	} else if n < 4 || n-4+padding(n) > len(c.b) {
		c.fail(BadMatchLength, "has a match of the wrong length")
	}
	fields := c.take(n - 4)
	c.skip(padding(n))
	return fields
}
