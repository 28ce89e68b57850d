package emulator

import (
	"cmp"
	"context"
	"time"

	"tailor/batcher"
	"tailor/flow"
	ofobjects "tailor/internal/openflow/objects"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/openflow/ofp"
	"tailor/internal/openflow/responder"
	"tailor/internal/pipeline"
	"tailor/internal/reconcile"
)

// The agent is the switch's one thread of control.
type agent struct {
	config    Config
	hardware  *hardware
	tables    *reconcile.Switch
	decoder   ofp.Decoder
	responder responder.Responder

	controllers map[*controller]bool
	roles       ofconn.Roles
	objects     objects
	reports     bool // a rule has asked for a flow-removed message
	rules       timers

	window  *batcher.Window
	waiting []pending       // the controllers' mods in the window
	ctx     context.Context // of run
}

// A pending mod awaits the end of its batch.
type pending struct {
	request
	adds bool
	key  flow.Key
}

func newAgent(c Config) (*agent, error) {
	if c.Scheme == "plain" {
		c.Batch = 1 // a stock switch finishes one mod before it looks at the next
	}
	hardware, err := newHardware(c)
	if err != nil {
		return nil, err
	}
	a := &agent{
		config: c, controllers: map[*controller]bool{},
		objects:  objects{},
		rules:    timers{rules: map[flow.Key]history{}},
		hardware: hardware,
	}
	a.window = batcher.New(cmp.Or(c.Batch, pipeline.DefaultBatch), pipeline.BurstDelay)
	a.tables, err = reconcile.New(a.hardware, c.Config, reconcile.Options{Inert: true})
	if err != nil {
		return nil, err
	}
	a.responder = responder.Responder{
		DatapathID: c.DatapathID, Description: responder.EmulatedTCAM(c.Scheme), Capacity: c.Capacity, Table: a.tables.Table(),
		Capacities: map[uint8]int{},
		Stats:      func(r *flow.Rule) ofp.FlowStats { return ofp.FlowStats{Rule: *r, Duration: a.rules.age(r)} },
	}
	for table := range c.Profile.Tables {
		a.responder.Capacities[table] = c.Profile.CapacityOf(table, c.Capacity)
	}
	return a, nil
}

func (a *agent) run(ctx context.Context, requests <-chan request) (err error) {
	a.ctx = ctx
	for err == nil {
		var due <-chan time.Time
		if at, ok := a.nextDuty(); ok {
			due = time.After(time.Until(at))
		}
		select {
		case r := <-requests:
			err = a.serve(r)
		case <-due:
			err = a.flush()
			if err == nil {
				err = a.expire()
			}
		case <-ctx.Done():
			return nil
		}
	}
	return err
}

// nextDuty returns when the window closes or a rule may time out.
func (a *agent) nextDuty() (time.Time, bool) {
	if at, ok := a.window.Due(); ok {
		return at, true
	}
	return a.rules.next, !a.rules.next.IsZero()
}

func (a *agent) serve(r request) error {
	m, c := r.message, r.from
	writes := m != nil && m.Version() == ofp.V13 && !c.role.Secondary()
	if writes && m.Type() == ofp.TypeFlowMod {
		return a.modify(r)
	}
	if err := a.flush(); err != nil {
		return err
	}
	a.hardware.clock.arrive(r.arrived)
	switch {
	case m == nil && a.controllers[c]:
		delete(a.controllers, c)
	case m == nil:
		a.controllers[c] = true
	case writes && (m.Type() == ofp.TypeGroupMod || m.Type() == ofp.TypeMeterMod):
		return a.changeObject(r)
	default:
		a.reply(c, a.answer(c, m)...)
	}
	return nil
}

func (a *agent) modify(r request) error {
	mod, err := a.decoder.FlowMod(r.message)
	if err == nil {
		err = cmp.Or(a.objects.check(&mod), a.checkPriority(&mod))
	}
	if err != nil {
		flushed := a.flush()
		a.reply(r.from, r.message.Refuse(ofp.CodeOf(err)))
		return flushed
	}
	a.hardware.clock.arrive(r.arrived)
	a.hardware.sweeping = mod.Command == flow.Delete && (a.hardware.sweeping || len(a.waiting) == 0)
	a.waiting = append(a.waiting, pending{r, mod.Command == flow.Add, mod.Key()})
	full := a.window.Add(&mod, time.Now())
	// A batch shows only its net effect, which must not hide a removal that is to be reported.
	asks := mod.Command == flow.Add && mod.Flags&flow.SendFlowRemoved != 0
	a.reports = a.reports || asks
	if full || asks || (a.reports && mod.Command.Deletes()) {
		return a.flush()
	}
	return nil
}

// checkPriority refuses an add outside the profile's range of priorities.
func (a *agent) checkPriority(m *flow.Mod) error {
	takes := a.config.Profile.Priorities
	outside := m.Priority < takes.Min || (takes.Max != 0 && m.Priority > takes.Max)
	if m.Command == flow.Add && outside {
		return ofp.Error{Code: ofp.BadPriority}
	}
	return nil
}

// changeObject serves a group-mod or a meter-mod. The rules of one that is deleted go with it.
func (a *agent) changeObject(r request) error {
	if err := a.objects.change(r.message); err != nil {
		a.reply(r.from, r.message.Refuse(ofp.CodeOf(err)))
		return nil
	}
	orphans := ofobjects.Orphans(a.tables.Table(), r.message)
	b, err := a.tables.Commit(a.ctx, reconcile.Txn{Kind: reconcile.Removal, Gone: orphans}, time.Now())
	if err != nil {
		return err
	}
	for _, c := range b.Changes {
		a.removed(c.Old, r.message.Type() == ofp.TypeGroupMod)
	}
	return nil
}

// flush applies the mods that wait, and reports their errors and the rules that they removed.
func (a *agent) flush() error {
	b, err := a.tables.Commit(a.ctx, reconcile.Txn{Mods: a.window.Take().Mods}, time.Now())
	if err != nil {
		return err
	}
	for i, r := range a.waiting {
		if b.Errors[i] != nil {
			a.reply(r.from, r.message.Refuse(ofp.CodeOf(b.Errors[i])))
		} else if r.adds {
			if rule := a.tables.Table().Get(r.key); rule != nil {
				a.rules.write(rule, true, time.Now())
			}
		}
	}
	for _, c := range b.Changes {
		if c.New != nil {
			a.rules.write(c.New, c.Old == nil, time.Now())
		} else if c.Old != nil {
			a.removed(c.Old, false)
		}
	}
	a.waiting, a.hardware.sweeping = a.waiting[:0], false
	return nil
}

// reply sends messages once the work before them is through.
func (a *agent) reply(c *controller, messages ...ofp.Message) {
	for _, m := range messages {
		a.hardware.clock.wait(a.ctx)
		c.send(m)
	}
}

// announce tells every controller but the secondary ones.
func (a *agent) announce(m ofp.Message) {
	for c := range a.controllers {
		if !c.role.Secondary() {
			a.reply(c, m)
		}
	}
}
