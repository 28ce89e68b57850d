package emulator

import (
	"encoding/binary"
	"strconv"
	"strings"

	"tailor/flow"
	"tailor/internal/openflow/ofp"
)

// EtherTypes and IP protocols.
const (
	ipv4 = 0x0800
	vlan = 0x8100
	tcp  = 6
	udp  = 17
)

// headers returns the exact match of a frame: its port and Ethernet header, a
// VLAN tag, IPv4, and the ports of TCP or UDP.
func headers(inPort uint32, frame []byte) flow.Match {
	var b flow.Builder
	set := func(field string, value ...byte) { b.Set(flow.FieldByName(field), value, nil) }
	set("in_port_oxm", binary.BigEndian.AppendUint32(nil, inPort)...)
	set("metadata", 0)
	if len(frame) < 14 {
		return b.Match()
	}
	set("eth_dst", frame[:6]...)
	set("eth_src", frame[6:12]...)
	set("vlan_tci", 0)
	frame = frame[12:]
	if len(frame) >= 6 && binary.BigEndian.Uint16(frame) == vlan {
		const present = 0x10
		set("vlan_tci", frame[2]|present, frame[3])
		frame = frame[4:]
	}
	set("eth_type", frame[:2]...)
	ip := frame[2:]
	if binary.BigEndian.Uint16(frame) != ipv4 || len(ip) < 20 {
		return b.Match()
	}
	set("ip_dscp", ip[1]>>2)
	set("nw_ecn", ip[1]&3)
	set("nw_ttl", ip[8])
	set("nw_proto", ip[9])
	set("ip_src", ip[12:16]...)
	set("ip_dst", ip[16:20]...)
	if n := int(ip[0]&0xf) * 4; (ip[9] == tcp || ip[9] == udp) && len(ip) >= n+4 {
		set("tp_src", ip[n:n+2]...)
		set("tp_dst", ip[n+2:n+4]...)
	}
	return b.Match()
}

// forward runs a packet through the tables and returns its packet-ins. The
// switch has no ports, so no other action has an effect.
func forward(tables *flow.Table, out ofp.PacketOut) (ins []ofp.PacketIn) {
	packet := headers(out.InPort, out.Data)
	for r := tables.Lookup(0, packet); r != nil; {
		hit := r
		r = nil
		for name, arg := range hit.Actions.All() {
			switch {
			case name == "controller", name == "output" && strings.EqualFold(arg, "controller"):
				in := ofp.PacketIn{Buffer: ofp.NoBuffer, InPort: out.InPort, Table: hit.Table, Cookie: hit.Cookie, Data: out.Data}
				if tableMiss := hit.Priority == 0 && hit.Match == (flow.Match{}); !tableMiss {
					const byAction = 1
					in.Reason = byAction
				}
				ins = append(ins, in)
			case name == "goto_table":
				if next, err := strconv.ParseUint(arg, 10, 8); err == nil && uint8(next) > hit.Table {
					r = tables.Lookup(uint8(next), packet)
				}
			}
		}
	}
	return ins
}
