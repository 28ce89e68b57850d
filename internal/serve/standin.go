package serve

import (
	"context"
	"hash/fnv"

	"tailor/flow"
	"tailor/internal/emulator"
	"tailor/internal/openflow/ofp"
	"tailor/internal/pipeline"
)

// A standIn is the OpenFlow 1.3 switch that a proxied controller sees in a
// TCAM. It has no ports, so packets go nowhere, and groups and meters are
// taken on trust. The methods that report do nothing on a nil standIn.
type standIn struct {
	face     emulator.Face
	announce func([]byte)
}

func (t *term) newStandIn() *standIn {
	id := fnv.New64a()
	id.Write([]byte(t.name))
	return &standIn{face: emulator.Face{DatapathID: id.Sum64(), Scheme: t.config.SchemeName(), Capacity: t.config.Capacity, Table: t.pipe.Table()}}
}

func (*standIn) Version() uint8 { return uint8(ofp.V13) }

func (s *standIn) OnMessage(f func([]byte)) { s.announce = f }

func (s *standIn) Forward(_ context.Context, messages []byte, answer func([]byte)) error {
	for m, rest, err := ofp.Cut(messages); err == nil; m, rest, err = ofp.Cut(rest) {
		if t := m.Type(); t == ofp.TypeGroupMod || t == ofp.TypeMeterMod || t == ofp.TypePacketOut {
			continue
		}
		for _, reply := range s.face.Answer(m) {
			answer(reply)
		}
	}
	return nil
}

// follow reports the rules that a batch has deleted.
func (s *standIn) follow(b *pipeline.Batch) {
	deleted := len(b.Removed)
	if b.Orphaned > 0 && ofp.Message(b.Events[len(b.Events)-1].Raw).Type() == ofp.TypeGroupMod {
		deleted -= b.Orphaned
	}
	s.report(ofp.RemovedDelete, b.Removed[:deleted]...)
	s.report(ofp.RemovedGroupDelete, b.Removed[deleted:]...)
}

func (s *standIn) report(reason uint8, removed ...*flow.Rule) {
	if s == nil {
		return
	}
	for _, r := range removed {
		if m := s.face.Removed(r, reason); m != nil {
			s.announce(m)
		}
	}
}
