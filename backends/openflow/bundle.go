package openflow

import (
	"context"
	"slices"

	"tailor/backends"
	"tailor/internal/ofp"
)

const (
	// A bundle costs two messages more, which a few mods do not win back.
	smallestBundle = 16
	// An ordered bundle needs no barriers within it.
	bundleFlags = ofp.BundleAtomic | ofp.BundleOrdered
)

func worthBundling(steps []backends.Step) bool {
	return len(steps) >= smallestBundle && !slices.ContainsFunc(steps, func(s backends.Step) bool { return s.Mod.Buffer.Set })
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
		if mod = b.encode(mod[:0], i, step); len(mod) == 0 {
			continue
		}
		var err error
		if b.out, err = (ofp.BundleAdd{ID: id, Flags: bundleFlags, Message: mod}).Append(b.out); err != nil {
			return nil, false, nil //nolint:nilerr // the mod is too long for a bundle, but not for a message
		}
	}
	b.out = append(b.out, ofp.BundleControl{ID: id, Op: ofp.BundleCommit, Flags: bundleFlags}.Encode(v, s.nextXID())...)

	opened := false
	err := s.exchange(ctx, b.out, func(m ofp.Message) {
		if reply, err := ofp.ParseBundleControl(m); err == nil {
			opened, committed = true, reply.Op == ofp.BundleCommitReply
		}
		b.note(m)
	})
	s.bundles = opened // or the profile is wrong about this switch
	return b.rejections(), committed, err
}
