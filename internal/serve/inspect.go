package serve

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"tailor/internal/bus"
	"tailor/internal/reconcile"
	"tailor/internal/recovery"
)

// This file has both ends of explain and diff. Like a dump, they read between two messages and flush nothing.

// The views of a table, beside its flow text.
const (
	checkpointView = "checkpoint" // in the stored format, which has the priorities on the switch
	diffView       = "diff"       // a JSON list of differences
)

// A Difference is a place where a switch departs from its wanted table.
type Difference struct {
	Kind   string `json:"kind"` // missing, extra or changed
	Wanted string `json:"wanted,omitempty"`
	Held   string `json:"held,omitempty"` // with the switch's priority
}

// Diff has a switch's owner compare it with the wanted table.
func Diff(ctx context.Context, conn *bus.Conn, name string) (differences []Difference, err error) {
	view, err := conn.View(ctx, name, diffView)
	if err != nil {
		return nil, err
	}
	err = json.Unmarshal(view.Text, &differences)
	return differences, err
}

// Records returns the rules that a switch holds, each with its priority there. If no
// process serves the switch they are the stored ones, and a rule may have moved since.
func Records(ctx context.Context, conn *bus.Conn, name string) (records []reconcile.Record, err error) {
	var c *recovery.Checkpoint
	view, err := conn.View(ctx, name, checkpointView)
	if errors.Is(err, bus.ErrUnserved) {
		c, err = storedTable(ctx, conn, name)
	} else if err == nil {
		c, err = recovery.Decode(view.Text)
	}
	if err != nil {
		return nil, err
	}
	for _, rule := range c.Rules {
		record, known := c.Records[rule.Key()]
		if !known {
			record.Priority = rule.Priority
		}
		record.Rule = rule
		records = append(records, record)
	}
	return records, nil
}

// view answers a request for one of the views.
func (o *owner) view(name string) (view bus.Dump, err error) {
	switch name {
	case checkpointView:
		c := o.resting.Load()
		if c == nil {
			err = o.ask(o.reads, func(_ context.Context, w *worker) error {
				c = w.heldRules()
				return nil
			})
		}
		if err != nil {
			return view, err
		}
		return bus.Dump{Position: c.Position, Text: c.Encode()}, nil
	case diffView:
		var departures []reconcile.Departure
		err = o.ask(o.reads, func(ctx context.Context, w *worker) (err error) {
			view.Position = w.position
			departures, err = w.front.Switch().Departures(ctx)
			return err
		})
		if err == nil {
			view.Text, err = json.Marshal(differencesOf(departures))
		}
		return view, err
	}
	return view, fmt.Errorf("serve does not know the view %.20q: upgrade it", name)
}

func (w *worker) heldRules() *recovery.Checkpoint {
	s := w.front.Switch().Snapshot()
	c := &recovery.Checkpoint{Position: w.position, Records: s.Records}
	for _, r := range s.Rules {
		if !s.Records[r.Key()].HeldBack {
			c.Rules = append(c.Rules, r)
		}
	}
	return c
}

func differencesOf(departures []reconcile.Departure) []Difference {
	all := make([]Difference, len(departures))
	for i, d := range departures {
		switch {
		case d.Held == nil:
			all[i] = Difference{Kind: "missing", Wanted: d.Wanted.String()}
		case d.Wanted == nil:
			all[i] = Difference{Kind: "extra", Held: d.Held.String()}
		default:
			all[i] = Difference{Kind: "changed", Wanted: d.Wanted.String(), Held: d.Held.String()}
		}
	}
	return all
}
