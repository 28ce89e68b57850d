package emulator

import (
	"encoding/binary"
	"time"

	"tailor/flow"
	"tailor/internal/openflow/ofp"
)

// A Face is what a table shows an OpenFlow 1.3 controller. It answers all that
// changes no rule, for a switch without ports.
type Face struct {
	DatapathID uint64
	Scheme     string
	Capacity   int
	Table      *flow.Table
	// Age, if not nil, returns how long a rule has been in the table.
	Age func(*flow.Rule) time.Duration

	setup   []byte // the body of the last set-config
	encoder *ofp.Encoder
}

// Answer returns the replies to m, which are an error if it asks for anything else.
func (f *Face) Answer(m ofp.Message) []ofp.Message {
	f.init()
	var reply ofp.Message
	switch t := m.Type(); {
	case t == ofp.TypeFeaturesRequest:
		const flowAndTableStatistics = 3
		reply = ofp.Features{DatapathID: f.DatapathID, Tables: flow.AllTables, Capabilities: flowAndTableStatistics}.Encode(ofp.V13, m.XID())
	case t == ofp.TypeGetConfigRequest:
		reply = m.Reply(ofp.TypeGetConfigReply, f.setup)
	case t == ofp.TypeSetConfig && len(m.Body()) == len(f.setup):
		copy(f.setup, m.Body())
		return nil
	case t == ofp.TypeMultipartRequest:
		return f.statistics(m)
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

func (f *Face) init() {
	if f.encoder == nil {
		const missLength = 128
		f.setup, f.encoder = []byte{0, 0, 0, missLength}, &ofp.Encoder{Version: ofp.V13}
	}
}

// Removed returns the flow-removed message for r, or nil if r has asked for none.
func (f *Face) Removed(r *flow.Rule, reason uint8) ofp.Message {
	if r.Flags&flow.SendFlowRemoved == 0 {
		return nil
	}
	f.init()
	m, err := f.encoder.FlowRemoved(0, ofp.FlowRemoved{FlowStats: f.stats(r), Reason: reason})
	if err != nil { // the rule came as text, with a match that OpenFlow 1.3 cannot say
		return nil
	}
	return m
}

func (f *Face) stats(r *flow.Rule) ofp.FlowStats {
	s := ofp.FlowStats{Rule: *r}
	if f.Age != nil {
		s.Duration = f.Age(r)
	}
	return s
}

func (f *Face) statistics(m ofp.Message) []ofp.Message {
	request, err := ofp.ParseMultipart(m)
	if err == nil && request.More {
		return nil // a request is answered once, after its last page
	}
	if err == nil {
		switch request.Kind {
		case ofp.MultipartDesc:
			d := ofp.Desc{Manufacturer: "tailor", Hardware: "emulated TCAM", Software: "scheme " + f.Scheme}
			return []ofp.Message{d.Encode(ofp.V13, m.XID())}
		case ofp.MultipartFlow, ofp.MultipartAggregate:
			var pages []ofp.Message
			if pages, err = f.flowStatistics(m, request.Kind); err == nil {
				return pages
			}
		case ofp.MultipartTable:
			return ofp.MultipartReply(ofp.V13, m.XID(), request.Kind, f.tableStatistics()...)
		case ofp.MultipartTableFeatures:
			return ofp.MultipartReply(ofp.V13, m.XID(), request.Kind, tableFeatures(f.Capacity))
		case ofp.MultipartPortDesc, ofp.MultipartPortStats, ofp.MultipartGroupDesc, ofp.MultipartMeterConfig:
			return ofp.MultipartReply(ofp.V13, m.XID(), request.Kind)
		default:
			err = ofp.Error{Code: ofp.BadMultipart}
		}
	}
	return []ofp.Message{m.Refuse(ofp.CodeOf(err))}
}

func (f *Face) flowStatistics(m ofp.Message, kind ofp.MultipartKind) ([]ofp.Message, error) {
	query, err := ofp.ParseFlowQuery(m)
	if err != nil {
		return nil, err
	}
	selected, err := f.Table.Effect(nil, &query)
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
		stats[i] = f.stats(c.Old)
	}
	return f.encoder.FlowStats(m.XID(), stats)
}

// tableStatistics lists the tables in use.
func (f *Face) tableStatistics() (entries [][]byte) {
	for table := range uint8(flow.AllTables) {
		if n := f.Table.Occupancy(table); n > 0 || table == 0 {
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
