package proxy

import (
	"time"

	"tailor/internal/openflow/ofp"
)

const (
	// packSize is the most in a bus message, if NATS allows as much.
	packSize = 256 << 10

	// A controller that has just sent a flow-mod awaits no answer, and more
	// mods are likely to follow. They can be ordered only if they travel
	// together, so a pack waits for quiet, but for no longer than linger.
	quiet  = 2 * time.Millisecond
	linger = 20 * time.Millisecond
)

// A packer joins a controller's messages into the bodies of bus messages.
type packer struct {
	in    <-chan ofp.Message
	limit int         // of a body, unless a single message is larger
	left  ofp.Message // did not fit in the last body
	// tableIDs is the last message that turned Open vSwitch's table id
	// extension on or off. It changes how OpenFlow 1.0 flow-mods read, so every
	// body repeats it and can be decoded alone.
	tableIDs ofp.Message
	body     []byte
}

// next returns the next body, which is valid until the next call, or nil once in
// is closed.
func (p *packer) next() []byte {
	m, ok := p.left, true
	if m == nil {
		m, ok = <-p.in
	}
	if !ok {
		return nil
	}
	p.left = nil
	body, repeated := append(p.body[:0], p.tableIDs...), len(p.tableIDs)
	for deadline := time.Now().Add(linger); ok; m, ok = p.following(m, deadline) {
		if hasMessages := len(body) > repeated; hasMessages && len(body)+len(m) > p.limit {
			p.left = m
			break
		}
		if m.Type() == ofp.TypeFlowModTableID {
			p.tableIDs = m
		}
		body = append(body, m...)
	}
	p.body = body
	return body
}

// following returns the message after last, if it comes soon enough to share a body.
func (p *packer) following(last ofp.Message, deadline time.Time) (ofp.Message, bool) {
	select {
	case m, ok := <-p.in:
		return m, ok
	default:
	}
	if t := last.Type(); t != ofp.TypeFlowMod && t != ofp.TypeBundleAdd {
		return nil, false
	}
	select {
	case m, ok := <-p.in:
		return m, ok
	case <-time.After(min(quiet, time.Until(deadline))):
		return nil, false
	}
}
