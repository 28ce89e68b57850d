package emulator

import (
	"bytes"
	"encoding/binary"

	"tailor/flow"
	"tailor/internal/ofp"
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
	case t == ofp.TypeFeaturesRequest:
		const flowStatistics = 1
		reply = ofp.Features{DatapathID: a.config.DatapathID, Tables: flow.AllTables, Capabilities: flowStatistics}.Encode(ofp.V13, m.XID())
	case t == ofp.TypeGetConfigRequest:
		reply = m.Reply(ofp.TypeGetConfigReply, a.switchSetup)
	case t == ofp.TypeSetConfig && len(m.Body()) == len(a.switchSetup):
		a.switchSetup = m.Body()
	case t == ofp.TypeRoleRequest:
		reply = a.roles.Request(&c.role, m)
	case t == ofp.TypeMultipartRequest:
		return a.statistics(m)
	case t == ofp.TypePacketOut:
		reply = a.packetOut(m)
	case t == ofp.TypeHello, t == ofp.TypeEchoReply, t == ofp.TypeError:
	case ofp.Type(m[1]) == ofp.TypeExperimenter:
		reply = m.Refuse(ofp.BadExperimenter)
	default:
		reply = m.Refuse(ofp.BadType)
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

func (a *agent) statistics(m ofp.Message) []ofp.Message {
	request, err := ofp.ParseMultipart(m)
	if err == nil {
		switch request.Kind {
		case ofp.MultipartDesc:
			// The profile's name stays hidden, since finding it out is what the profiler is tested on.
			d := ofp.Desc{Manufacturer: "tailor", Hardware: "emulated TCAM", Software: "scheme " + a.config.Scheme}
			return []ofp.Message{d.Encode(ofp.V13, m.XID())}
		case ofp.MultipartFlow, ofp.MultipartAggregate:
			var pages []ofp.Message
			if pages, err = a.flowStatistics(m, request.Kind); err == nil {
				return pages
			}
		case ofp.MultipartTable:
			return ofp.MultipartReply(ofp.V13, m.XID(), request.Kind, a.tableStatistics()...)
		case ofp.MultipartTableFeatures:
			return ofp.MultipartReply(ofp.V13, m.XID(), request.Kind, tableFeatures(a.config.Capacity))
		case ofp.MultipartPortDesc, ofp.MultipartPortStats, ofp.MultipartGroupDesc, ofp.MultipartMeterConfig:
			return ofp.MultipartReply(ofp.V13, m.XID(), request.Kind)
		default:
			err = ofp.Error{Code: ofp.BadMultipart}
		}
	}
	return []ofp.Message{m.Refuse(ofp.CodeOf(err))}
}

func (a *agent) flowStatistics(m ofp.Message, kind ofp.MultipartKind) ([]ofp.Message, error) {
	query, err := ofp.ParseFlowQuery(m)
	if err != nil {
		return nil, err
	}
	selected, err := a.pipeline.Table().Effect(nil, &query)
	if err != nil {
		return nil, err
	}
	if kind == ofp.MultipartAggregate {
		sums := make([]byte, 24) // packets, bytes, rules and padding
		binary.BigEndian.PutUint32(sums[16:], uint32(len(selected)))
		return ofp.MultipartReply(ofp.V13, m.XID(), kind, sums), nil
	}
	stats := make([]ofp.FlowStats, len(selected))
	for i, c := range selected {
		stats[i] = a.rules.stats(c.Old)
	}
	return a.encoder.FlowStats(m.XID(), stats)
}

// tableStatistics lists the tables in use.
func (a *agent) tableStatistics() (entries [][]byte) {
	for table := range uint8(flow.AllTables) {
		if n := a.pipeline.Table().Occupancy(table); n > 0 || table == 0 {
			entry := make([]byte, 24) // table, padding, rules, lookups and hits
			entry[0] = table
			binary.BigEndian.PutUint32(entry[4:], uint32(n))
			entries = append(entries, entry)
		}
	}
	return entries
}

// tableFeatures gives the size of table 0, and leaves its lists of abilities
// empty. ovs-ofctl asks before every command, and stops at a refusal.
func tableFeatures(capacity int) []byte {
	entry := binary.BigEndian.AppendUint32(make([]byte, 60), uint32(capacity))
	for property := byte(0); property <= 14; property += 2 { // the required ones
		entry = append(entry, 0, property, 0, 4, 0, 0, 0, 0)
	}
	binary.BigEndian.PutUint16(entry, uint16(len(entry)))
	return entry
}
