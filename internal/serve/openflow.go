package serve

import (
	"context"
	"slices"
	"time"

	"tailor/backends/openflow"
	"tailor/flow"
	"tailor/internal/openflow/ofp"
	"tailor/internal/wait"
	"tailor/profiles"
)

// connect waits for the switch, shuts out earlier owners and starts the
// pipeline. Meanwhile the ledger answers for the table.
func (t *term) connect(ctx, working context.Context, generation uint64, l *ledger) (err error) {
	t.resting.Store(l.snapshot(t.position))
	t.noteTable(&l.table)
	waiting, cancel := context.WithCancel(working)
	defer cancel()
	go t.watchQueue(waiting)
	if t.sw, err = t.endpoint.Connect(waiting, openflow.Options{Timeout: t.server.config.SwitchTimeout, OnRetry: t.warn}); err != nil {
		return err
	}
	// On an embedded bus there is no other owner, and roles are left to controllers.
	if t.server.embedded == nil {
		err = t.sw.ClaimMaster(ctx, generation)
	}
	if err == nil {
		t.stale, err = t.log.Last(ctx)
	}
	if err != nil {
		t.sw.Close()
		return err
	}
	config, d := t.config, t.sw.Description()
	if config.Profile == nil {
		config.Profile, _ = profiles.ForSwitch(d.Manufacturer, d.Hardware, d.Software, t.sw.Version())
	}
	t.sw.Tune(config.Profile)
	t.owner.log.Info().Str("hardware", d.Hardware).Str("software", d.Software).Str("profile", config.Profile.Name).Msg("connected")
	return t.startPipeline(ctx, config, t.sw)
}

// watchQueue keeps the queue's depth up to date while nothing reads it.
func (t *term) watchQueue(ctx context.Context) {
	for wait.For(ctx, time.Second) {
		if last, err := t.log.Last(ctx); err == nil {
			t.progress.queued.Store(last)
		}
	}
}

// lasting lists the messages that set something up. Unlike a packet-out or a
// request, they mean the same however late they come.
var lasting = []ofp.Type{ofp.TypeGroupMod, ofp.TypeMeterMod, ofp.TypePortMod, ofp.TypeTableMod, ofp.TypeSetConfig}

// forward sends the switch a message other than a flow-mod, and returns its refusal.
func (t *term) forward(ctx context.Context, m *message, raw ofp.Message) (refusal *flow.Error, err error) {
	switch {
	case m.Seq <= t.stale && !slices.Contains(lasting, raw.Type()):
		return &flow.Error{Code: codeStale, Message: "the switch was away when this " + raw.Type().String() + " came, so it is not sent"}, nil
	case raw.Type() == ofp.TypeRoleRequest:
		return &flow.Error{Code: "unsupported", Message: "a role belongs to a connection: request it through tailor proxy"}, nil
	case !t.server.member.Held():
		return nil, errLapsed
	}
	err = t.sw.Forward(ctx, raw, func(reply []byte) {
		e, err := ofp.ParseError(reply)
		if err != nil {
			return // a publisher gets results, not replies
		}
		// An object that we do not know of was made by this very message,
		// in a term that ended before its result was stored.
		if (e.Code == ofp.GroupExists || e.Code == ofp.MeterExists) && m.Seq <= t.log.Queued && !t.objects.has(raw) {
			return
		}
		refusal = e.Flow()
	})
	return refusal, err
}

// forgetRemoved drops the rules that the switch has removed by itself.
func (t *term) forgetRemoved(ctx context.Context) error {
	if err := t.pipe.Flush(ctx, time.Now()); err != nil {
		return err
	}
	rules, err := t.sw.Removed(ctx, t.pipe.Table())
	t.pipe.Forget(rules...)
	t.noteTable(t.pipe.Table())
	t.debt += ruleBytes * len(rules)
	return err
}
