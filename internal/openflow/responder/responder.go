// Package responder answers an OpenFlow controller for a table that cannot do so itself.
package responder

import (
	"encoding/binary"

	"tailor/flow"
	"tailor/internal/openflow/ofp"
)

// A Responder speaks OpenFlow 1.3 for a table. It answers every message that
// changes no rule, for a switch without ports.
type Responder struct {
	DatapathID  uint64
	Description ofp.Desc
	Capacity    int
	Table       *flow.Table
	// Capacities holds the tables that have a capacity of their own.
	Capacities map[uint8]int
	// Stats, if not nil, returns a rule with its age and counters.
	Stats func(*flow.Rule) ofp.FlowStats

	setup   []byte // the body of the last set-config
	encoder *ofp.Encoder
}

// EmulatedTCAM describes a TCAM whose slots the given scheme chooses.
func EmulatedTCAM(scheme string) ofp.Desc {
	return ofp.Desc{Manufacturer: "tailor", Hardware: "emulated TCAM", Software: "scheme " + scheme}
}

// Answer returns the replies to m, which are an error if it asks for anything else.
func (s *Responder) Answer(m ofp.Message) []ofp.Message {
	s.init()
	var reply ofp.Message
	switch t := m.Type(); {
	case t == ofp.TypeFeaturesRequest:
		const flowAndTableStatistics = 3
		reply = ofp.Features{DatapathID: s.DatapathID, Tables: flow.AllTables, Capabilities: flowAndTableStatistics}.Encode(ofp.V13, m.XID())
	case t == ofp.TypeGetConfigRequest:
		reply = m.Reply(ofp.TypeGetConfigReply, s.setup)
	case t == ofp.TypeSetConfig && len(m.Body()) == len(s.setup):
		copy(s.setup, m.Body())
		return nil
	case t == ofp.TypeMultipartRequest:
		return s.statistics(m)
	case t == ofp.TypeHello, t == ofp.TypeEchoReply, t == ofp.TypeError:
		return nil
	case t == ofp.TypeFlowMod: // one that could not be read
		_, err := new(ofp.Decoder).FlowMod(m)
		reply = m.Refuse(ofp.CodeOf(err))
	case ofp.Type(m[1]) == ofp.TypeExperimenter:
		reply = m.Refuse(ofp.BadExperimenter)
	default:
		reply = m.Refuse(ofp.BadType)
	}
	return []ofp.Message{reply}
}

func (s *Responder) init() {
	if s.encoder == nil {
		const missLength = 128
		s.setup, s.encoder = []byte{0, 0, 0, missLength}, &ofp.Encoder{Version: ofp.V13}
	}
}

// Removed returns the flow-removed message for r, or nil if r has asked for none.
func (s *Responder) Removed(r *flow.Rule, reason uint8) ofp.Message {
	if r.Flags&flow.SendFlowRemoved == 0 {
		return nil
	}
	return s.RemovedWith(s.stats(r), reason)
}

// RemovedWith is Removed for a rule whose last counters are known.
func (s *Responder) RemovedWith(last ofp.FlowStats, reason uint8) ofp.Message {
	if last.Rule.Flags&flow.SendFlowRemoved == 0 {
		return nil
	}
	s.init()
	m, err := s.encoder.FlowRemoved(0, ofp.FlowRemoved{FlowStats: last, Reason: reason})
	if err != nil { // the rule came as text, with a match that OpenFlow 1.3 cannot say
		return nil
	}
	return m
}

func (s *Responder) stats(r *flow.Rule) ofp.FlowStats {
	if s.Stats != nil {
		return s.Stats(r)
	}
	return ofp.FlowStats{Rule: *r}
}

func (s *Responder) statistics(m ofp.Message) []ofp.Message {
	request, err := ofp.ParseMultipart(m)
	if err == nil && request.More {
		return nil // a request is answered once, after its last page
	}
	if err == nil {
		switch request.Kind {
		case ofp.MultipartDesc:
			return []ofp.Message{s.Description.Encode(ofp.V13, m.XID())}
		case ofp.MultipartFlow, ofp.MultipartAggregate:
			var pages []ofp.Message
			pages, err = s.flowStatistics(m, request.Kind)
			if err == nil {
				return pages
			}
		case ofp.MultipartTable:
			return ofp.MultipartReply(ofp.V13, m.XID(), request.Kind, s.tableStatistics()...)
		case ofp.MultipartTableFeatures:
			return ofp.MultipartReply(ofp.V13, m.XID(), request.Kind, s.tableFeatures()...)
		case ofp.MultipartPortDesc, ofp.MultipartPortStats, ofp.MultipartGroupDesc, ofp.MultipartMeterConfig:
			return ofp.MultipartReply(ofp.V13, m.XID(), request.Kind)
		default:
			err = ofp.Error{Code: ofp.BadMultipart}
		}
	}
	return []ofp.Message{m.Refuse(ofp.CodeOf(err))}
}

func (s *Responder) flowStatistics(m ofp.Message, kind ofp.MultipartKind) ([]ofp.Message, error) {
	query, err := ofp.ParseFlowQuery(m)
	if err != nil {
		return nil, err
	}
	selected, err := s.Table.Effect(nil, &query)
	if err != nil {
		return nil, err
	}
	stats := make([]ofp.FlowStats, len(selected))
	var packets, bytes uint64
	for i, c := range selected {
		stats[i] = s.stats(c.Old)
		packets, bytes = packets+stats[i].Packets, bytes+stats[i].Bytes
	}
	if kind == ofp.MultipartAggregate {
		sums := make([]byte, 24) // packets, bytes, rules and padding
		binary.BigEndian.PutUint64(sums, packets)
		binary.BigEndian.PutUint64(sums[8:], bytes)
		binary.BigEndian.PutUint32(sums[16:], uint32(len(selected)))
		return ofp.MultipartReply(ofp.V13, m.XID(), kind, sums), nil
	}
	return s.encoder.FlowStats(m.XID(), stats)
}

// tableStatistics lists the tables in use.
func (s *Responder) tableStatistics() (entries [][]byte) {
	for table := range uint8(flow.AllTables) {
		if n := s.Table.Occupancy(table); n > 0 || table == 0 {
			entry := make([]byte, 24) // table, padding, rules, lookups and hits
			entry[0] = table
			binary.BigEndian.PutUint32(entry[4:], uint32(n))
			entries = append(entries, entry)
		}
	}
	return entries
}

// tableFeatures gives the size of table 0, and of each table that has its own.
// ovs-ofctl asks before every command, and stops at a refusal.
func (s *Responder) tableFeatures() (entries [][]byte) {
	for table := range uint8(flow.AllTables) {
		if capacity := s.Capacities[table]; capacity > 0 {
			entries = append(entries, featuresOf(table, capacity))
		} else if table == 0 {
			entries = append(entries, featuresOf(table, s.Capacity))
		}
	}
	return entries
}

// featuresOf leaves the table's lists of abilities empty.
func featuresOf(table uint8, capacity int) []byte {
	entry := binary.BigEndian.AppendUint32(make([]byte, 60), uint32(capacity))
	entry[2] = table
	for property := byte(0); property <= 14; property += 2 { // the required ones
		entry = append(entry, 0, property, 0, 4, 0, 0, 0, 0)
	}
	binary.BigEndian.PutUint16(entry, uint16(len(entry)))
	return entry
}
