package send

import (
	"fmt"

	"tailor/internal/ofp"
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

// encode returns e as it came if that was OpenFlow, and else as text. A message
// that the trace only describes is still a fence, and becomes a barrier.
func (p *packer) encode(e *trace.Event) (data []byte, raw bool, err error) {
	switch {
	case e.Raw != nil:
		return e.Raw, true, nil
	case e.Kind != trace.Mod:
		return []byte("barrier\n"), false, nil
	case e.Mod.Wire != nil:
		return e.Mod.Wire, true, nil
	case e.Mod.Upserts():
		// Text has the meaning of OpenFlow 1.3, where a modify never adds.
		encoder := ofp.Encoder{Version: ofp.V10, Nicira: true}
		data, err = encoder.AppendFlowMod(nil, 0, &e.Mod)
		return data, true, err
	}
	p.scratch, _ = e.Mod.AppendText(p.scratch[:0]) // never fails
	p.scratch = append(p.scratch, '\n')
	return p.scratch, false, nil
}

// take returns the parcels so far, and starts anew.
func (p *packer) take() []*parcel {
	parcels := p.parcels
	p.parcels, p.size = nil, 0
	return parcels
}
