package replay

import (
	"context"
	"fmt"
	"slices"
	"time"

	"tailor/backends/openflow"
	"tailor/flow"
	"tailor/internal/openflow/ofp"
	"tailor/internal/pipeline"
)

// connect gives the lane the real switch, and adds the preloaded rules to those
// that it holds.
func (l *lane) connect(ctx context.Context) (err error) {
	held, err := l.Switch.Rules(ctx)
	if err != nil {
		return err
	}
	l.pipeline, err = pipeline.New(l.Config, l.Switch, func(b *pipeline.Batch) error {
		if err := l.forward(ctx, b); err != nil {
			return err
		}
		return l.done(b)
	})
	if err != nil {
		return err
	}
	l.others = map[uint8]*openflow.Switch{}
	l.pipeline.Load(held, time.Now())
	b, err := l.pipeline.Replace(ctx, TableOf(slices.Concat(held, l.Table)), time.Now())
	if err != nil {
		return err
	}
	for i, refusal := range b.Errors {
		if refusal != nil {
			return fmt.Errorf("preloading %s: %w", &b.Events[i].Mod.Rule, refusal)
		}
	}
	return nil
}

// TableOf returns a table of the given rules. Of two with one key, the later stays.
func TableOf(rules []*flow.Rule) *flow.Table {
	t := new(flow.Table)
	for _, r := range rules {
		t.Commit(flow.Change{New: r})
	}
	return t
}

// forward passes on the message that ends a batch, if rules can depend on it.
// Requests, packet-outs and port changes from the past are only fences.
func (l *lane) forward(ctx context.Context, b *pipeline.Batch) error {
	last := len(b.Events) - 1
	m := ofp.Message(b.Events[last].Raw)
	if m == nil || m.Type() != ofp.TypeGroupMod && m.Type() != ofp.TypeMeterMod {
		return nil
	}
	to, err := l.connection(ctx, uint8(m.Version()))
	if err != nil {
		return fmt.Errorf("%s:%d: %w", l.source.Name, b.Events[last].Line, err)
	}
	err = to.Forward(ctx, m, func(reply []byte) {
		if refusal, err := ofp.ParseError(reply); err == nil {
			b.Errors[last] = refusal.Flow()
		}
	})
	if b.Errors[last] != nil {
		b.Rejected++
	} else if err == nil {
		l.pipeline.ObserveMessage(m)
	}
	return err
}

// connection returns a connection to the switch in the given version.
func (l *lane) connection(ctx context.Context, version uint8) (_ *openflow.Switch, err error) {
	if version == l.Switch.Version() {
		return l.Switch, nil
	}
	if l.others[version] == nil {
		l.others[version], err = l.Switch.Dial(ctx, version, false)
	}
	return l.others[version], err
}

// await lets real time reach the replay's clock, if a real switch is being paced.
func (l *lane) await(ctx context.Context, t time.Time) error {
	if l.Switch == nil || l.Speed == 0 || !t.After(time.Now()) {
		return nil
	}
	select {
	case <-time.After(time.Until(t)):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
