package simulation

import (
	"encoding/binary"
	"time"

	"tailor/flow"
	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
)

// An event is one OpenFlow message of the controller. Its number is its transaction id.
type event struct {
	*step
	bundled  bool  // a mod that is only put in a bundle
	contents []int // the events that a commit commits
	sent     time.Time
	replies  []ofp.Message

	alone     bool // every earlier event had its outcome when it was sent
	prompt    bool // it came too soon after the event before it for a reload to have ended
	last      bool // of its message
	sizeKnown bool // tailor knew the size of the tables when it was sent
	orphaned  bool // its session ended before it had an outcome
	foundFull bool // it was refused for a full table
	crashed   bool // and the process ended too
	packets   int  // how often the switch has sent the packet of a packet-out
}

// The controller turns steps into messages.
type controller struct {
	events  []event
	encoder ofp.Encoder

	unsent    []byte
	published int // events
	inBundle  bool
	contents  []int
}

const (
	bundleID    = 7
	bundleFlags = ofp.BundleAtomic | ofp.BundleOrdered
)

var commitStep = &step{verb: commit}

func (c *controller) say(s *step) {
	if !s.verb.isMod() {
		c.endBundle()
	}
	xid := uint32(len(c.events))
	switch {
	case s.verb == commit:
		return
	case s.verb.isMod() && c.inBundle:
		inner := must.Get(c.encoder.AppendFlowMod(nil, xid, s.flowMod()))
		c.unsent = must.Get(ofp.BundleAdd{ID: bundleID, Flags: bundleFlags, Message: inner}.Append(c.unsent))
		c.contents = append(c.contents, len(c.events))
	case s.verb.isMod():
		c.unsent = must.Get(c.encoder.AppendFlowMod(c.unsent, xid, s.flowMod()))
	default:
		c.unsent = append(c.unsent, c.encode(s, xid)...)
	}
	c.events = append(c.events, event{step: s, bundled: c.inBundle})
	c.inBundle = c.inBundle || s.verb == bundle
}

func (c *controller) endBundle() {
	if c.inBundle {
		c.unsent = append(c.unsent, c.encode(commitStep, uint32(len(c.events)))...)
		c.events = append(c.events, event{step: commitStep, contents: c.contents})
		c.inBundle, c.contents = false, nil
	}
}

func (c *controller) encode(s *step, xid uint32) ofp.Message {
	switch s.verb {
	case barrier:
		return ofp.New(ofp.V13, ofp.TypeBarrierRequest, xid, nil)
	case bundle:
		return ofp.BundleControl{ID: bundleID, Op: ofp.BundleOpen, Flags: bundleFlags}.Encode(ofp.V13, xid)
	case commit:
		return ofp.BundleControl{ID: bundleID, Op: ofp.BundleCommit, Flags: bundleFlags}.Encode(ofp.V13, xid)
	case addGroup:
		return ofp.GroupMod{Command: ofp.CommandAdd, ID: uint32(s.n)}.Encode(ofp.V13, xid)
	case deleteGroup:
		return ofp.GroupMod{Command: ofp.CommandDelete, ID: uint32(s.n)}.Encode(ofp.V13, xid)
	case packetOut:
		return ofp.PacketOut{Buffer: ofp.NoBuffer, InPort: 1, Data: binary.BigEndian.AppendUint32(nil, xid)}.Encode(ofp.V13, xid)
	case describe:
		return ofp.MultipartRequest(ofp.V13, xid, ofp.MultipartDesc, nil)
	case tableStats:
		return ofp.MultipartRequest(ofp.V13, xid, ofp.MultipartTable, nil)
	}
	query := must.Get(c.encoder.FlowQuery(xid, s.flowMod()))
	if s.verb == aggregateStats {
		binary.BigEndian.PutUint16(query.Body(), uint16(ofp.MultipartAggregate))
	}
	return query
}

func (s *step) flowMod() *flow.Mod {
	m := &flow.Mod{CookieMask: uint64(s.cookieMask), Rule: flow.Rule{
		Table: uint8(s.table), Priority: uint16(s.priority), Match: space.matches[s.match], Actions: wireActions[s.action],
		Cookie: uint64(s.cookie), HardTimeout: uint16(s.hard), IdleTimeout: uint16(s.idle), Flags: s.flags(),
	}}
	if s.verb.isMod() {
		m.Command = flow.Command(s.verb)
	}
	if s.outPort != 0 {
		m.OutPort = flow.Option{Value: uint32(s.outPort), Set: true}
	}
	return m
}
