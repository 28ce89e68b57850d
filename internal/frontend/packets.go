package frontend

import (
	"encoding/binary"
	"fmt"
	"net"
	"slices"
	"strings"

	"tailor/flow"
	"tailor/internal/must"
	"tailor/internal/openflow/event"
	"tailor/internal/openflow/ofp"
)

// A packet-out to the tables, in the middle of a reload, must meet the rules of its moment: those that the wipe has
// spared, and those that are back. The switch never holds just those. So the packet waits for the end of the reload,
// and only an event that could change its way, or the rules that count it, brings that end forward.

// A heldPacket is a packet-out that waits for the end of a reload.
type heldPacket struct {
	place int
	from  Sender
	// Its way depends on no rule if besideTables is set. If inFirstTable is, it
	// depends only on the rules there that overlap headers, from the priority floor up.
	besideTables, inFirstTable bool
	headers                    flow.Match
	floor                      uint16
}

// dependsOn reports whether an event about rules could change what becomes of the packet.
func (p *heldPacket) dependsOn(e *event.Event) bool {
	switch m := &e.Mod; {
	case e.Kind != event.Mod:
		return true
	case p.besideTables:
		return false
	case !p.inFirstTable:
		return true
	case m.Table != 0 && m.Table != flow.AllTables:
		return false
	default:
		return m.Match.Overlaps(&p.headers) && (m.Wildcard() || m.Priority >= p.floor)
	}
}

func (g *gathering) packetDependsOn(e *event.Event) bool {
	return slices.ContainsFunc(g.packets, func(p heldPacket) bool { return p.dependsOn(e) })
}

// holdPacket takes a packet-out that consults the tables into the reload.
func (f *Front) holdPacket(from Sender, e *event.Event) {
	g, m := f.reload, ofp.Message(e.Raw)
	p := heldPacket{place: len(g.events), from: from, besideTables: !ofp.ReachesTables(m)}
	out, err := ofp.ParsePacketOut(m)
	isPlain := err == nil && out.Buffer == ofp.NoBuffer && len(out.Data) >= ethernetLen && ofp.OnlyToTable(m)
	if isPlain && !f.rules.Shared(0) && f.followFirstTable() {
		p.headers = headersOf(out)
		met := p.trace(g.firstTable)
		if !met && m.Version() >= ofp.V13 { // the switch would have dropped it
			g.pass(e, nil)
			return
		}
	}
	g.packets = append(g.packets, p)
	g.hold(from, e)
}

// trace finds the rules that the packet may meet, and reports whether there are any.
func (p *heldPacket) trace(t *flow.Table) (met bool) {
	if r := t.Lookup(0, p.headers); r != nil {
		p.floor = r.Priority
	}
	p.inFirstTable = true
	for r := range t.All() {
		if r.Priority >= p.floor && r.Match.Overlaps(&p.headers) {
			met, p.inFirstTable = true, p.inFirstTable && !leadsOn(r)
		}
	}
	return met
}

// leadsOn reports whether a rule may take a packet to further rules. Every extension with arguments is taken to.
func leadsOn(r *flow.Rule) bool {
	actions := r.Actions.String()
	return slices.ContainsFunc([]string{"goto_table", "resubmit", "group", "("}, func(word string) bool { return strings.Contains(actions, word) })
}

// followFirstTable brings firstTable up to the last event. It reports false if more than flow-mods have changed that.
func (f *Front) followFirstTable() bool {
	g := f.reload
	if g.firstTable == nil {
		g.firstTable = new(flow.Table)
		for r := range f.rules.Table().All() {
			if r.Table == 0 {
				g.firstTable.Commit(flow.Change{New: r})
			}
		}
	}
	for ; g.followed < len(g.events); g.followed++ {
		e := g.events[g.followed]
		if _, commits := g.commits[g.followed]; commits {
			return false
		}
		if e.Kind == event.Mod && (e.Mod.Table == 0 || e.Mod.Table == flow.AllTables) {
			_ = g.firstTable.Apply(&e.Mod) // one that is refused changes nothing on the switch either
		}
	}
	return true
}

const ethernetLen, ipv4Len = 14, 20

// headersOf returns a match that takes the packet. It has the commonest fields, and leaves the others open.
func headersOf(out ofp.PacketOut) flow.Match {
	const leastType, ipv4, tcp, udp, tcpLen, firstReservedPort = 0x600, 0x800, 6, 17, 20, 0xff00
	u16, frame := binary.BigEndian.Uint16, out.Data
	text := fmt.Sprintf("dl_dst=%s,dl_src=%s", net.HardwareAddr(frame[:6]), net.HardwareAddr(frame[6:12]))
	if out.InPort == ofp.PortController {
		text += ",in_port=CONTROLLER"
	} else if out.InPort > 0 && out.InPort < firstReservedPort {
		text += fmt.Sprint(",in_port=", out.InPort)
	}
	kind, ip := u16(frame[12:]), frame[ethernetLen:]
	if isTag := kind == 0x8100 || kind == 0x88a8; kind >= leastType && !isTag {
		text += fmt.Sprintf(",vlan_tci=0,dl_type=%#x", kind)
	}
	if kind != ipv4 || len(ip) < ipv4Len || ip[0] != 0x45 || int(u16(ip[2:])) > len(ip) || u16(ip[2:]) < ipv4Len {
		return must.Get(flow.ParseMatch(text))
	}
	text += fmt.Sprintf(",nw_proto=%d,nw_src=%s,nw_dst=%s", ip[9], net.IP(ip[12:16]), net.IP(ip[16:20]))
	isWhole, segment := u16(ip[6:])&0x3fff == 0, ip[ipv4Len:u16(ip[2:])]
	if isWhole && (ip[9] == tcp || ip[9] == udp) && len(segment) >= tcpLen {
		text += fmt.Sprintf(",tp_src=%d,tp_dst=%d", u16(segment), u16(segment[2:]))
	}
	return must.Get(flow.ParseMatch(text))
}
