package ofswitch

import (
	"cmp"
	"context"
	"slices"
	"time"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/openflow/ofp"
	"tailor/profiles"
)

// stride is the most mods between two barriers. Their replies tell a slow
// switch from a dead one; nothing waits for them.
const stride = 128

// Tune adapts to a switch's profile: Apply uses bundles if they are faster, and
// returns only when the lag of its barriers has passed. Call it between batches.
func (s *Switch) Tune(p *profiles.Profile) {
	s.profile = p
	s.lag = time.Duration(p.BarrierLag * float64(time.Millisecond))
	s.bundles = p.BundlesFaster && !s.observes && s.conn.Version() >= ofp.V13
}

// Traits implements [backends.Backend]. Whether others write to the switch is
// for the caller to know.
func (s *Switch) Traits() backends.Traits { return backends.Traits{} }

// Apply implements [backends.Backend]. It writes all the steps without waiting,
// with a barrier before each that asks for one and another at the end. A mod
// from the wire travels in its own version, on a further connection if need be.
func (s *Switch) Apply(ctx context.Context, steps []backends.Step) ([]backends.Rejection, error) {
	var rejected []backends.Rejection
	for start := 0; start < len(steps); {
		carrier, end := s.carrier(ctx, versionFor(steps[start])), start+1
		send := carrier.modifyFound
		if !carrier.mustLook(steps[start]) {
			send = carrier.send
			for end < len(steps) && s.carrier(ctx, versionFor(steps[end])) == carrier && !carrier.mustLook(steps[end]) {
				end++
			}
		}
		some, err := send(ctx, steps[start:end])
		if err != nil {
			return nil, s.fail(err)
		}
		for _, r := range some {
			rejected = append(rejected, backends.Rejection{Step: start + r.Step, Err: r.Err})
		}
		start = end
	}
	return rejected, s.Err()
}

// carrier returns the connection for a message of version v, or of none. Versions
// differ in their actions and errors, so a mod travels in its own if the switch
// allows, and is translated if not.
func (s *Switch) carrier(ctx context.Context, v ofp.Version) *Switch {
	if v == 0 || v == s.Version() {
		return s
	}
	sibling, tried := s.siblings[v]
	lost := sibling != nil && sibling.Err() != nil
	if !tried || lost {
		sibling = s.dialSibling(ctx, v)
		s.siblings[v] = sibling
	}
	if sibling == nil {
		return s
	}
	sibling.bundles, sibling.lag = s.bundles && v >= ofp.V13, s.lag
	return sibling
}

func (s *Switch) dialSibling(ctx context.Context, v ofp.Version) *Switch {
	sibling, err := s.Dial(ctx, v, false, func(_ *Switch, m ofp.Message) {
		if m.Type() == ofp.TypeError {
			s.tell(nil, m)
		}
	})
	if err != nil || sibling.extend(ctx) != nil {
		return nil
	}
	return sibling
}

// versionFor returns the version in which to send a step. One of tailor's own
// making goes in that of the rule that it changes: without the Nicira extensions,
// a switch may take the same match for another rule in another version.
func versionFor(step backends.Step) ofp.Version {
	v := writtenIn(step.Mod)
	if v == 0 && step.Old != nil && step.Mod.Command == flow.DeleteStrict {
		wire, _ := step.Old.Actions.Wire()
		return ofp.Version(wire)
	}
	return v
}

// writtenIn returns the version in which m or its actions came, or zero for text.
func writtenIn(m *flow.Mod) ofp.Version {
	v, _ := m.Actions.Wire()
	return ofp.Version(cmp.Or(m.Version, v))
}

func (s *Switch) send(ctx context.Context, steps []backends.Step) ([]backends.Rejection, error) {
	if s.bundles && worthBundling(steps) {
		rejected, committed, err := s.sendBundle(ctx, steps)
		if committed || err != nil {
			return rejected, err
		}
	}
	b := s.newBatch(len(steps))
	unfenced := 0
	for i, step := range steps {
		if mustWait := unfenced > 0 && step.Wait; mustWait || unfenced == stride {
			b.out, unfenced = s.appendBarrier(b.out), 0
		}
		b.out = b.encode(b.out, i, step)
		unfenced++
	}
	err := s.run(ctx, b.out, &exchange{answer: b.note, lag: s.lag})
	s.recent.remember(b.first, steps)
	return b.rejections(), err
}

// A batch is the messages for some steps, and the errors that they met. Step i
// has the transaction id first+i.
type batch struct {
	s        *Switch
	first    uint32
	steps    uint32
	out      []byte
	rejected []backends.Rejection
}

func (s *Switch) newBatch(steps int) *batch {
	const usualSize = 96
	return &batch{s: s, first: s.takeXIDs(steps), steps: uint32(steps), out: make([]byte, 0, usualSize*steps)}
}

// encode appends step i to dst, or rejects it if this connection cannot express it.
func (b *batch) encode(dst []byte, i int, step backends.Step) []byte {
	out, err := b.s.encoder.AppendFlowMod(dst, b.first+uint32(i), b.s.sayable(b.s.translate(step)))
	if err := cmp.Or(err, b.s.checkMatch(step)); err != nil {
		b.rejected = append(b.rejected, unsupported(i, err))
		return dst
	}
	return out
}

func unsupported(step int, err error) backends.Rejection {
	return backends.Rejection{Step: step, Err: &flow.Error{Code: "unsupported", Message: err.Error()}}
}

// note takes an answer of the switch.
func (b *batch) note(m ofp.Message) {
	e, err := ofp.ParseError(m)
	switch i := m.XID() - b.first; {
	case err != nil:
	case e.Code == ofp.IsSecondary:
		b.s.end(device.ErrFenced)
	case i < b.steps:
		refusal := e.Flow()
		refusal.Wire = m
		b.rejected = append(b.rejected, backends.Rejection{Step: int(i), Err: refusal})
	}
}

// rejections gives each step's first error, in order. A switch may send several
// for one message, and in any order.
func (b *batch) rejections() []backends.Rejection {
	slices.SortStableFunc(b.rejected, func(x, y backends.Rejection) int { return x.Step - y.Step })
	return slices.CompactFunc(b.rejected, func(x, y backends.Rejection) bool { return x.Step == y.Step })
}
