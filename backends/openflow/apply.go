package openflow

import (
	"cmp"
	"context"
	"slices"
	"time"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/openflow/ofp"
	"tailor/profiles"
)

// stride is the most mods between two barriers. Their replies tell a slow
// switch from a dead one; nothing waits for them.
const stride = 128

// Tune adapts to a switch's profile: Apply uses bundles if they are faster, and
// returns only when the lag of its barriers has passed. Call it between batches.
func (s *Switch) Tune(p *profiles.Profile) {
	s.lag = time.Duration(p.BarrierLag * float64(time.Millisecond))
	s.bundles = p.BundlesFaster && s.conn.Version() >= ofp.V13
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
		carrier, end := s.carrier(ctx, steps[start].Mod), start+1
		send := carrier.modifyFound
		if !carrier.mustLook(steps[start]) {
			send = carrier.send
			for end < len(steps) && s.carrier(ctx, steps[end].Mod) == carrier && !carrier.mustLook(steps[end]) {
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
	if s.lag > 0 && len(rejected) < len(steps) {
		select {
		case <-time.After(s.lag):
		case <-ctx.Done():
			return nil, s.fail(context.Cause(ctx))
		}
	}
	return rejected, s.Err()
}

// carrier returns the connection for m. Versions differ in their actions and
// errors, so a mod travels in its own if the switch allows, and is translated if not.
func (s *Switch) carrier(ctx context.Context, m *flow.Mod) *Switch {
	v := writtenIn(m)
	if v == 0 || v == s.Version() {
		return s
	}
	sibling, tried := s.siblings[ofp.Version(v)]
	if !tried || sibling != nil && sibling.Err() != nil {
		if sibling, _ = s.Dial(ctx, v, false); sibling != nil && sibling.extend(ctx) != nil {
			sibling = nil
		}
		s.siblings[ofp.Version(v)] = sibling
	}
	if sibling == nil {
		return s
	}
	sibling.bundles = s.bundles && v >= uint8(ofp.V13)
	return sibling
}

// writtenIn returns the version in which m or its actions came, or zero for text.
func writtenIn(m *flow.Mod) uint8 {
	v, _ := m.Actions.Wire()
	return cmp.Or(m.Version, v)
}

func (s *Switch) send(ctx context.Context, steps []backends.Step) ([]backends.Rejection, error) {
	if s.bundles && worthBundling(steps) {
		if rejected, committed, err := s.sendBundle(ctx, steps); committed || err != nil {
			return rejected, err
		}
	}
	b := s.newBatch(len(steps))
	unfenced := 0
	for i, step := range steps {
		if unfenced > 0 && step.Wait || unfenced == stride {
			b.out, unfenced = s.appendBarrier(b.out), 0
		}
		b.out = b.encode(b.out, i, step)
		unfenced++
	}
	err := s.exchange(ctx, b.out, b.note)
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
	b := &batch{s: s, first: s.xid + 1, steps: uint32(steps), out: make([]byte, 0, usualSize*steps)}
	s.xid += b.steps
	return b
}

// encode appends step i to dst, or rejects it if this connection cannot express it.
func (b *batch) encode(dst []byte, i int, step backends.Step) []byte {
	out, err := b.s.encoder.AppendFlowMod(dst, b.first+uint32(i), b.s.translate(step))
	if err = cmp.Or(err, b.s.checkMatch(step)); err != nil {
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
		b.s.end(ErrFenced)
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
