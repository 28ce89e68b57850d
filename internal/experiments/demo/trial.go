package demo

import (
	"context"
	"errors"
	"io"
	"slices"
	"strings"
	"time"

	"tailor/flow"
	"tailor/internal/bus"
	"tailor/internal/bus/send"
	"tailor/internal/device/model"
	"tailor/internal/frontend"
	"tailor/internal/pipeline"
	"tailor/internal/serve"
	"tailor/internal/trace"
	"tailor/internal/wait"
	"tailor/profiles"
)

// The ways to a switch. The scheme plain passes each mod on as it comes.
var (
	directly   = serve.Settings{Plan: pipeline.Settings{Scheme: "plain"}}
	exclusive  = serve.Settings{Exclusive: new(true)}
	renumbered = serve.Settings{Renumber: new(true)}
)

// A scenario is a table to load and an update of it.
type scenario struct {
	capacity int
	table    []*flow.Rule
	update   []flow.Mod
	packets  []flow.Match // that are followed through the update
}

// tables returns the table before the update and after it.
func (s scenario) tables() (before, after *flow.Table, err error) {
	before, after = tableOf(s.table), tableOf(s.table)
	for i := range s.update {
		if err := after.Apply(&s.update[i]); err != nil {
			return nil, nil, err
		}
	}
	return before, after, nil
}

func tableOf(rules []*flow.Rule) *flow.Table {
	t := new(flow.Table)
	for _, r := range rules {
		t.Commit(flow.Change{New: r})
	}
	return t
}

func addsOf(rules []*flow.Rule) []flow.Mod {
	adds := make([]flow.Mod, len(rules))
	for i, r := range rules {
		adds[i].Rule = *r
	}
	return adds
}

// A trial is one scenario on one switch.
type trial struct {
	scenario
	name     string
	profile  *profiles.Profile
	settings serve.Settings
	watcher  watcher

	loaded, updated tally
}

func (t *trial) config() serve.Switch {
	sw := serve.Switch{Address: model.Address, Settings: t.settings}
	sw.Plan.Capacity = t.capacity
	sw.Endpoint = watchedEndpoint{model.StockEndpoint{Profile: t.profile}, &t.watcher}
	return sw
}

// run loads the switch and updates it. It checks both what the switch then does and what a controller is shown.
func (t *trial) run(ctx context.Context, conn *bus.Conn) error {
	before, after, err := t.tables()
	if err != nil {
		return err
	}
	if err := t.send(ctx, conn, addsOf(t.table)); err != nil {
		return err
	}
	if err := t.rest(ctx, conn); err != nil {
		return err
	}
	t.loaded = t.watcher.restart(probesOf(t.packets, before, after))
	if err := t.send(ctx, conn, t.update); err != nil {
		return err
	}
	forwardsAsAsked := t.watcher.treatsAllAsNew()
	t.updated = t.watcher.restart(nil)
	dump, err := conn.Dump(ctx, t.name)
	if err != nil {
		return err
	}
	if !forwardsAsAsked || !lists(string(dump.Text), after) {
		return ErrDiffer
	}
	return nil
}

// rest leaves the switch alone for a while, as it would be between its first load and a change.
// It returns once the work of that pause is done, however busy the host is.
func (t *trial) rest(ctx context.Context, conn *bus.Conn) error {
	if !wait.For(ctx, frontend.PauseLength) {
		return context.Cause(ctx)
	}
	for earlier := -1; earlier != t.watcher.mods(); {
		earlier = t.watcher.mods()
		for range 2 { // serve does what is due between any two requests
			if _, err := conn.Dump(ctx, t.name); err != nil {
				return err
			}
		}
	}
	return nil
}

func (t *trial) send(ctx context.Context, conn *bus.Conn, source mods) error {
	var refusal error
	sender := send.Sender{Conn: conn, Switch: t.name, File: "the workload", Patience: 30 * time.Second,
		OnError: func(e bus.Error) { refusal = errors.New(e.Message) }}
	_, err := sender.Send(ctx, &source)
	return errors.Join(err, refusal)
}

// lists reports whether a dump has just the rules of a table.
func lists(dump string, table *flow.Table) bool {
	var want []string
	for r := range table.All() {
		want = append(want, r.String()+"\n")
	}
	slices.Sort(want)
	return slices.Equal(slices.Sorted(strings.Lines(dump)), want)
}

// mods is a source of events.
type mods []flow.Mod

func (m *mods) Next(e *trace.Event) error {
	if len(*m) == 0 {
		return io.EOF
	}
	*e, *m = trace.Event{Mod: (*m)[0]}, (*m)[1:]
	return nil
}
