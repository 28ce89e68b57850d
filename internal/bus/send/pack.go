package send

import (
	"errors"
	"fmt"

	"tailor/flow"
	"tailor/internal/openflow/ofp"
	"tailor/internal/trace"
)

// parcelSize is the size at which a message is closed. Larger ones gain
// nothing: the disk's sync is then a small part of their cost.
const parcelSize = 128 << 10

// A parcel is one message of the bus: flow text or raw OpenFlow, never both.
type parcel struct {
	data  []byte
	raw   bool
	lines []int // for each event, its line in the user's file
	seq   uint64
}

// line turns a position in the message, counted from 1, into one in the file.
func (p *parcel) line(n int) int { return p.lines[min(max(n, 1), len(p.lines))-1] }

// A packer gathers events into parcels.
type packer struct {
	limit   int // the most that the bus takes
	parcels []*parcel
	size    int
	scratch []byte
}

func (p *packer) add(e *trace.Event) error {
	data, raw, err := p.encode(e)
	if err != nil {
		return err
	}
	if len(data) > p.limit {
		return fmt.Errorf("the mod takes %d bytes, and a message of the bus at most %d", len(data), p.limit)
	}
	n := len(p.parcels)
	if n == 0 || p.parcels[n-1].raw != raw || len(p.parcels[n-1].data)+len(data) > min(parcelSize, p.limit) {
		p.parcels = append(p.parcels, &parcel{raw: raw})
	}
	last := p.parcels[len(p.parcels)-1]
	last.data, last.lines = append(last.data, data...), append(last.lines, e.Line)
	p.size += len(data)
	return nil
}

// encode returns e as it came if that was OpenFlow, and else as text.
func (p *packer) encode(e *trace.Event) (data []byte, raw bool, err error) {
	m := &e.Mod
	// Text has the meaning of OpenFlow 1.3, where a modify neither adds nor sets a cookie.
	switch needs10 := m.Upserts() || m.NewCookie != nil; {
	case passesAsItIs(e):
		return e.Raw, true, nil
	case e.Kind != trace.Mod && len(p.parcels) > 0 && p.parcels[len(p.parcels)-1].raw:
		return ofp.New(ofp.V13, ofp.TypeBarrierRequest, 0, nil), true, nil
	case e.Kind != trace.Mod: // a question, or a message that the trace only describes, is still a fence
		return []byte("barrier\n"), false, nil
	case needs10 && m.Table != 0 && m.Table != flow.AllTables:
		return nil, false, errors.New("the bus cannot carry an OpenFlow 1.0 modify of a table other than 0: use tailor replay --switch")
	case needs10:
		encoder, plain := ofp.Encoder{Version: ofp.V10, Nicira: true}, *m
		plain.Table, plain.Wire = 0, nil
		data, err = encoder.AppendFlowMod(nil, 0, &plain)
		return data, true, err
	case m.Wire != nil && m.Version != uint8(ofp.V10):
		// In 1.0 the meaning of a mod's bytes depends on earlier messages.
		return m.Wire, true, nil
	}
	p.scratch, _ = m.AppendText(p.scratch[:0]) // never fails
	p.scratch = append(p.scratch, '\n')
	return p.scratch, false, nil
}

// passesAsItIs reports whether e is a message to send on. A question is none:
// nobody would read the answer, and a switch of another version would refuse it.
func passesAsItIs(e *trace.Event) bool {
	if e.Kind != trace.Message || e.Raw == nil {
		return false
	}
	switch ofp.Message(e.Raw).Type() {
	case ofp.TypeFeaturesRequest, ofp.TypeGetConfigRequest, ofp.TypeMultipartRequest, ofp.TypeQueueConfigRequest, ofp.TypeGetAsyncRequest:
		return false
	}
	return true
}

// take returns the parcels so far, and starts anew.
func (p *packer) take() []*parcel {
	parcels := p.parcels
	p.parcels, p.size = nil, 0
	return parcels
}
