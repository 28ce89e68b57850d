package oftest

import (
	"net"
	"slices"
	"testing"
	"time"

	"tailor/flow"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/openflow/ofp"
)

// patience is how long a test waits for a message before it fails.
const patience = 2 * time.Minute

// A Controller is a scripted controller's connection. Any failure ends the test.
type Controller struct {
	*ofconn.Conn
	tb       testing.TB
	encoder  ofp.Encoder
	received chan ofp.Message
	// Unasked collects the packet-ins, flow-removed and port-status messages that Sync has passed over.
	Unasked []ofp.Message
}

// Dial connects to the switch at address.
func Dial(tb testing.TB, address string, v ofp.Version) *Controller {
	tb.Helper()
	at, err := ofconn.Open(address, nil)
	if err != nil {
		tb.Fatal(err)
	}
	raw, err := at.Connect(tb.Context())
	if err != nil {
		tb.Fatal(err)
	}
	return Control(tb, raw, v)
}

// Control takes charge of the switch at the other end of raw.
func Control(tb testing.TB, raw net.Conn, v ofp.Version) *Controller {
	tb.Helper()
	conn, err := ofconn.HandshakeSwitch(tb.Context(), raw, v)
	if err != nil {
		tb.Fatal(err)
	}
	c := &Controller{Conn: conn, tb: tb, encoder: ofp.Encoder{Version: v}, received: make(chan ofp.Message, 1<<16)}
	go func() {
		defer close(c.received)
		for m, err := conn.Read(); err == nil; m, err = conn.Read() {
			c.received <- m
		}
	}()
	tb.Cleanup(conn.Close)
	return c
}

// Mod encodes a line of flow text.
func (c *Controller) Mod(xid uint32, line string) ofp.Message {
	c.tb.Helper()
	mod, err := flow.ParseMod(line)
	if err != nil {
		c.tb.Fatal(err)
	}
	m, err := c.encoder.AppendFlowMod(nil, xid, &mod)
	if err != nil {
		c.tb.Fatal(err)
	}
	return m
}

// Mods encodes lines of flow text, with transaction ids from 1.
func (c *Controller) Mods(lines ...string) []ofp.Message {
	c.tb.Helper()
	messages := make([]ofp.Message, len(lines))
	for i, line := range lines {
		messages[i] = c.Mod(uint32(i+1), line)
	}
	return messages
}

// Send writes messages at one go.
func (c *Controller) Send(messages ...ofp.Message) {
	c.tb.Helper()
	if err := c.Write(slices.Concat(messages...)); err != nil {
		c.tb.Fatal(err)
	}
}

// Next returns the next message, or nil if the switch has hung up.
func (c *Controller) Next() ofp.Message {
	c.tb.Helper()
	select {
	case m := <-c.received:
		return m
	case <-time.After(patience):
		c.tb.Fatal("the switch says nothing")
		return nil
	}
}

// Sync sends messages and a barrier, and returns the answers that come before the barrier's.
func (c *Controller) Sync(messages ...ofp.Message) (answers []ofp.Message) {
	c.tb.Helper()
	const xid = 0xba221e2
	c.Send(append(messages[:len(messages):len(messages)], ofp.New(c.Version(), ofp.TypeBarrierRequest, xid, nil))...)
	for m := c.Next(); m != nil; m = c.Next() {
		switch t := m.Type(); {
		case t == ofp.TypeBarrierReply && m.XID() == xid:
			return answers
		case t == ofp.TypePacketIn, t == ofp.TypeFlowRemoved, t == ofp.TypePortStatus:
			c.Unasked = append(c.Unasked, m)
		default:
			answers = append(answers, m)
		}
	}
	c.tb.Fatal("the switch hung up")
	return nil
}

// Apply sends lines of flow text, all of which the switch must accept.
func (c *Controller) Apply(lines ...string) {
	c.tb.Helper()
	for _, m := range c.Sync(c.Mods(lines...)...) {
		c.tb.Fatalf("%s: %v", lines[m.XID()-1], Code(m))
	}
}

// Flows returns the switch's rules.
func (c *Controller) Flows() (all []ofp.FlowStats) {
	c.tb.Helper()
	query, _ := c.encoder.FlowQuery(1, nil)
	var decoder ofp.Decoder
	for _, m := range c.Sync(query) {
		page, _, err := decoder.FlowStats(m)
		if err != nil {
			c.tb.Fatal(err)
		}
		all = append(all, page...)
	}
	return all
}

// Code returns the code of an error message. For any other message it is the
// code with which a switch would refuse that as one.
func Code(m ofp.Message) ofp.ErrorCode {
	e, err := ofp.ParseError(m)
	if err != nil {
		return ofp.CodeOf(err)
	}
	return e.Code
}

// Probe returns a packet-out that runs a UDP packet from port 1 to the given IPv4 address through the tables.
func Probe(v ofp.Version, destination [4]byte) ofp.Message {
	frame := make([]byte, 64)
	copy(frame, []byte{2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 0x08, 0x00, 0x45, 0, 0, 50, 0, 0, 0, 0, 64, 17})
	copy(frame[30:], destination[:])
	frame[39] = 30 // the length of the datagram
	return ofp.PacketOut{Buffer: ofp.NoBuffer, InPort: 1, Actions: ofp.Output(v, ofp.PortTable), Data: frame}.Encode(v, 1)
}
