package ofswitch

import (
	"context"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/openflow/ofp"
)

const (
	// A bundle costs a round trip more, which a few mods do not win back.
	smallestBundle = 16
	// An ordered bundle needs no barriers within it.
	bundleFlags = ofp.BundleAtomic | ofp.BundleOrdered
)

// worthBundling demands that each step is strict and has a rule to itself, so
// that none depends on another. Within a bundle, Open vSwitch can hide from a
// non-strict mod the rules added before it whose masks are new to their table.
func worthBundling(steps []backends.Step) bool {
	if len(steps) < smallestBundle {
		return false
	}
	seen := make(map[flow.Key]bool, len(steps))
	for _, s := range steps {
		key := s.Mod.Key()
		dependsOnOthers := s.Mod.Wildcard() || s.Mod.Flags&flow.CheckOverlap != 0 || seen[key]
		if dependsOnOthers || s.Mod.Buffer.Set {
			return false
		}
		seen[key] = true
	}
	return true
}

// sendBundle tries the steps as one bundle. A bundle that is not committed
// has changed nothing, and names at most one of its bad mods, so the caller
// sends them singly.
func (s *Switch) sendBundle(ctx context.Context, steps []backends.Step) (_ []backends.Rejection, committed bool, _ error) {
	b, v := s.newBatch(len(steps)), s.conn.Version()
	id := b.first
	b.out = append(b.out, ofp.BundleControl{ID: id, Op: ofp.BundleOpen, Flags: bundleFlags}.Encode(v, s.nextXID())...)
	var mod []byte
	for i, step := range steps {
		mod = b.encode(mod[:0], i, step)
		if len(mod) == 0 {
			continue
		}
		var err error
		if b.out, err = (ofp.BundleAdd{ID: id, Flags: bundleFlags, Message: mod}).Append(b.out); err != nil {
			return nil, false, nil //nolint:nilerr // the mod is too long for a bundle, but not for a message
		}
	}

	// The commit waits until all is in. A switch may drop a bundle midway, as on a
	// timeout, and take the rest for a new one, or refuse a mod only in a bundle.
	opened, refused := false, false
	note := func(m ofp.Message) {
		if reply, err := ofp.ParseBundleControl(m); err == nil {
			opened, committed = true, reply.Op == ofp.BundleCommitReply
		}
		refused = refused || m.Type() == ofp.TypeError
		b.note(m)
	}
	if err := s.exchange(ctx, b.out, note); err != nil {
		return nil, false, err
	}
	end := ofp.BundleControl{ID: id, Op: ofp.BundleCommit, Flags: bundleFlags}
	if refused {
		end.Op = ofp.BundleDiscard
	}
	err := s.run(ctx, end.Encode(v, s.nextXID()), &exchange{answer: note, lag: s.lag})
	s.bundles = opened // or the profile is wrong about this switch
	return b.rejections(), committed, err
}
