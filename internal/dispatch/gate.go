package dispatch

import (
	"context"
	"slices"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/openflow/ofp"
	"tailor/internal/renumber/numbering"
)

// HeldBack is the error code of a rule that was not restored because one above it could not be.
const HeldBack = "held_back"

// The gate is the last stage before the device. It decides what may be written, and counts what is.
type gate struct {
	device.Device
	permit func() error
	tap    func([]backends.Step, []backends.Rejection)
	sent   int       // steps, since the latest batch began
	price  *estimate // of those steps, if the pipeline's own prediction does not suit the driver
	// restoring says that a rule must not go live if one that shadows it is
	// missing: without its deny rule, an allow rule would let too much through.
	restoring bool
	missing   []*flow.Rule
}

func (g *gate) allow() error {
	if g.permit == nil {
		return nil
	}
	return g.permit()
}

// Apply implements [backends.Backend].
func (g *gate) Apply(ctx context.Context, steps []backends.Step) ([]backends.Rejection, error) {
	if err := g.allow(); err != nil {
		return nil, err
	}
	if !g.restoring {
		return g.write(ctx, steps)
	}
	// Steps that overlap have a wait between them, so the verdict on each
	// stretch is in before any rule that it shadows is sent.
	var rejected []backends.Rejection
	for start, end := 0, 1; start < len(steps); start, end = end, end+1 {
		for end < len(steps) && !steps[end].Wait {
			end++
		}
		some, err := g.restore(ctx, steps[start:end])
		if err != nil {
			return nil, err
		}
		for _, r := range some {
			rejected = append(rejected, backends.Rejection{Step: start + r.Step, Err: r.Err})
		}
	}
	return rejected, nil
}

func (g *gate) write(ctx context.Context, steps []backends.Step) ([]backends.Rejection, error) {
	rejected, err := g.Device.Apply(ctx, steps)
	if err != nil {
		return nil, err
	}
	g.sent += len(steps)
	if g.tap != nil {
		g.tap(steps, rejected)
	}
	for i, rest := 0, rejected; g.price != nil && i < len(steps); i++ {
		if len(rest) > 0 && rest[0].Step == i {
			rest = rest[1:]
		} else {
			g.price.run(steps[i].Mod)
		}
	}
	return rejected, nil
}

// Forward implements [device.Device].
func (g *gate) Forward(ctx context.Context, on device.Channel, messages []byte, answer func(ofp.Message)) error {
	if err := g.allow(); err != nil {
		return err
	}
	return g.Device.Forward(ctx, on, messages, answer)
}

// restore sends those of the steps that no missing rule shadows.
func (g *gate) restore(ctx context.Context, steps []backends.Step) (rejected []backends.Rejection, err error) {
	var free []backends.Step
	var places []int
	for i, step := range steps {
		above := g.shadowing(step.Mod)
		if above == nil {
			free, places = append(free, step), append(places, i)
			continue
		}
		refusal := &flow.Error{Code: HeldBack, Message: "held back until this rule is restored: " + above.String()}
		rejected = append(rejected, backends.Rejection{Step: i, Err: refusal})
	}
	if len(free) > 0 {
		refused, err := g.write(ctx, free)
		if err != nil {
			return nil, err
		}
		for _, r := range refused {
			rejected = append(rejected, backends.Rejection{Step: places[r.Step], Err: r.Err})
		}
	}
	slices.SortFunc(rejected, func(a, b backends.Rejection) int { return a.Step - b.Step })
	for _, r := range rejected {
		if m := steps[r.Step].Mod; m.Match != numbering.Placeholder {
			g.missing = append(g.missing, new(m.Rule))
		}
	}
	return rejected, nil
}

// shadowing returns a missing rule that takes some of the packets of an add, or nil.
func (g *gate) shadowing(m *flow.Mod) *flow.Rule {
	if m.Command != flow.Add {
		return nil
	}
	for _, r := range g.missing {
		if r.Table == m.Table && r.Priority > m.Priority && r.Match.Overlaps(&m.Match) {
			return r
		}
	}
	return nil
}
