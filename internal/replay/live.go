package replay

import (
	"context"
	"fmt"
	"slices"
	"time"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/pipeline"
	"tailor/internal/trace"
)

// A Switch is a connection to a real switch.
type Switch interface {
	backends.Backend
	// Rules reads its tables.
	Rules(context.Context) ([]*flow.Rule, error)
	// Forward sends a recorded message other than a flow-mod, and returns the
	// switch's refusal if there is one.
	Forward(ctx context.Context, message []byte) (*flow.Error, error)
}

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

// forward passes on the message that ends a batch, such as a group-mod.
func (l *lane) forward(ctx context.Context, b *pipeline.Batch) (err error) {
	last := len(b.Events) - 1
	e := &b.Events[last]
	if e.Kind != trace.Message || e.Raw == nil {
		return nil
	}
	if b.Errors[last], err = l.Switch.Forward(ctx, e.Raw); b.Errors[last] != nil {
		b.Rejected++
	} else if err == nil {
		l.pipeline.ObserveMessage(e.Raw)
	}
	return err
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
