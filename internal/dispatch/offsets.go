package dispatch

import (
	"time"

	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/openflow/ofp"
)

// A rule that tailor has kept, where the controller deleted it and added it again, must
// look new. Its offset makes the counters and the age start again in every reply.

// renew makes rules look new. held has their entries from before the reload.
func (d *Dispatcher) renew(keys []flow.Key, held map[flow.Key]device.Entry, now time.Time) {
	for _, key := range keys {
		if d.Table().Get(key) != nil {
			e := held[key]
			d.offsets[key] = device.Offset{Packets: -device.Counted(e.Packets), Bytes: -device.Counted(e.Bytes), Born: now}
		}
	}
}

// followOffsets takes a mod that the switch has accepted.
func (d *Dispatcher) followOffsets(m *flow.Mod) {
	follow := func(key flow.Key, offset device.Offset) {
		offset = offset.After(m)
		if m.Command.Deletes() || offset == (device.Offset{}) {
			delete(d.offsets, key)
		} else {
			d.offsets[key] = offset
		}
	}
	changesNone := !m.Command.Deletes() && m.Command != flow.Add && m.Flags&flow.ResetCounts == 0
	switch {
	case changesNone, m.Filtered() && m.Command.Deletes(): // the table's changes show which rules that has deleted
	case !m.Wildcard():
		follow(m.Key(), d.offsets[m.Key()])
	default:
		for key, offset := range d.offsets {
			if m.Reaches(&flow.Rule{Match: key.Match, Priority: key.Priority, Table: key.Table}) {
				follow(key, offset)
			}
		}
	}
}

// keepAges gives rules the age that the controller's mods would have. An exclusive plan
// may skip an add or send a modify for it, and may send an add for a modify.
func (d *Dispatcher) keepAges(m *flow.Mod, relied map[flow.Key]device.Entry, now time.Time) {
	e, ok := relied[m.Key()]
	offset := d.offsets[m.Key()]
	switch {
	case !ok || m.Command.Deletes() || d.Table().Get(m.Key()) == nil:
		return
	case m.Command == flow.Add:
		offset.Born = now
	case offset.Born.IsZero():
		offset.Born = now.Add(-e.Age)
	}
	d.offsets[m.Key()] = offset
}

// corrected returns a reply as the controller expects it.
func (d *Dispatcher) corrected(request, reply ofp.Message) ofp.Message {
	if len(d.offsets) == 0 || reply.Type() != ofp.TypeMultipartReply {
		return reply
	}
	now := time.Now()
	reply = ofp.PatchFlows(reply, func(stats *ofp.FlowStats) bool {
		key := stats.Rule.Key()
		offset, ok := d.offsets[key]
		if !ok && reply.Version() == ofp.V10 && d.Table().Get(key) == nil {
			key.Table = 0 // plain OpenFlow 1.0 lets the switch choose the table
			offset = d.offsets[key]
		}
		offset.Correct(stats, now)
		return true
	})
	return ofp.PatchAggregate(reply, func(sums *ofp.Aggregate) {
		query, err := ofp.ParseFlowQuery(request)
		if err != nil {
			return
		}
		selected, _ := d.Table().Effect(nil, &query)
		for _, c := range selected {
			offset := d.offsets[c.Old.Key()]
			sums.Packets, sums.Bytes = device.Shifted(sums.Packets, offset.Packets), device.Shifted(sums.Bytes, offset.Bytes)
		}
	})
}
