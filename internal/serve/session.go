package serve

import (
	"context"
	"errors"
	"slices"
	"time"

	"tailor/flow"
	"tailor/internal/openflow/ofp"
	"tailor/internal/proxy/relay"
	"tailor/internal/trace"
)

// This file joins a term to the controllers that reach its switch through a proxy.

func (t *term) startRelay() (err error) {
	var line relay.Line = t.sw
	if t.sw == nil {
		t.standIn = t.newStandIn()
		line = t.standIn
	}
	t.relay, err = relay.Start(t.server.conn.NATS(), t.name, line, t.server.embedded == nil)
	return err
}

// attend finds the session that awaits m's answers, if that is still there, and
// sets the pipeline up for it.
func (t *term) attend(m *message) {
	if m.Session != "" {
		m.session = t.relay.Session(m.Session)
	}
	t.pipe.MergeBarriers(t.config.MergeBarriers || m.session != nil && m.session.MergeBarriers)
}

// pass sends the switch m's next event, which is not a flow-mod, and returns its refusal.
func (t *term) pass(ctx context.Context, m *message) (refusal *flow.Error, err error) {
	raw := ofp.Message(m.events[m.settled].Raw)
	if m.session != nil && len(m.passed) == 0 {
		if !t.server.member.Held() {
			return nil, errLapsed
		}
		if m.passed, err = m.session.Pass(ctx, m.events[m.settled:]); err != nil && !errors.Is(err, relay.ErrEnded) {
			return nil, err
		}
	}
	switch {
	case len(m.passed) > 0:
		refusal, m.passed = m.passed[0], m.passed[1:]
		return refusal, nil
	case m.Session != "" && !outlivesSession(raw):
		return &flow.Error{Code: codeStale, Message: "the controller that sent this " + raw.Type().String() + " is gone, so it is not sent"}, nil
	case t.sw == nil:
		return nil, nil
	}
	return t.forward(ctx, m, raw)
}

// outlivesSession reports whether m sets up something that is not one connection's own.
func outlivesSession(m ofp.Message) bool {
	return slices.Contains(lasting, m.Type()) && m.Type() != ofp.TypeSetConfig
}

// observe makes the table follow a message that has passed the pipeline by.
func (t *term) observe(e *trace.Event, accepted bool, now time.Time) {
	if accepted {
		t.objects.note(e.Raw)
		t.pipe.ObserveMessage(e.Raw)
	}
	for _, inner := range t.bundles.Note(e.Switch, e.Raw, accepted) {
		if inner.Kind != trace.Mod {
			t.observe(&inner, true, now)
			continue
		}
		t.pipe.Observe(&inner.Mod, now)
		if key := inner.Mod.Key(); inner.Mod.Command == flow.Add {
			t.born.follow([]flow.Change{{New: &inner.Mod.Rule}}, now)
			delete(t.foreign, key)
		}
	}
}
