package colue

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"time"

	"tailor/flow"
	"tailor/internal/bus"
)

// Fetch returns what the switches on the bus now have in the pipeline's tables.
// A plan that starts from there is right whatever happened before: another
// placement, or a publication that broke off. Each switch may take patience.
//
// A switch that is on no path may have been routed around because it is down,
// so it is left out unless it is connected. A switch whose tables are in use
// for something else is an error.
func (p *Placement) Fetch(ctx context.Context, conn *bus.Conn, patience time.Duration) (Tables, error) {
	tables, wanted := Tables{}, p.Tables()
	for _, n := range p.nodes {
		table, err := n.fetch(ctx, conn, patience)
		if err != nil {
			return nil, err
		}
		if table == nil {
			continue
		}
		rules := table.Sorted()
		foreign := slices.IndexFunc(rules, func(r *flow.Rule) bool { return wanted[n.Name].Get(r.Key()) == nil })
		switch {
		case foreign < 0 || table.Get(signature()) != nil:
			tables[n.Name] = table
		case n.routes > 0:
			return nil, fmt.Errorf("%s has entries of its own in tables 0 to %d, which the pipeline needs, such as %q; delete them",
				n.Name, actionTable, rules[foreign])
		}
	}
	return tables, nil
}

func (n *node) fetch(ctx context.Context, conn *bus.Conn, patience time.Duration) (*flow.Table, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if n.routes == 0 {
		if status, err := conn.Status(ctx, n.Name); err != nil || status.Connection != bus.Connected {
			return nil, nil
		}
	}
	if err := awaitQueue(ctx, conn, n.Name); err != nil {
		return nil, err
	}
	dump, err := conn.Dump(ctx, n.Name)
	if err != nil {
		return nil, err
	}
	table := new(flow.Table)
	for line := range bytes.Lines(dump.Text) {
		mod, err := flow.ParseMod(string(bytes.TrimSpace(line)))
		if err != nil {
			return nil, fmt.Errorf("the table of %s: %w", n.Name, err)
		}
		if mod.Table <= actionTable {
			entries{table}.put(&mod.Rule)
		}
	}
	return table, nil
}

// awaitQueue waits until a switch is connected and has applied all that was
// published to it, which its table would otherwise not show.
func awaitQueue(ctx context.Context, conn *bus.Conn, name string) error {
	for {
		status, err := conn.Served(ctx, name)
		if err != nil || (status.Connection == bus.Connected && status.Lag == 0) {
			return err
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("%s is %s and has %d messages to go; see tailor status", name, status.Connection, status.Lag)
		case <-time.After(50 * time.Millisecond):
		}
	}
}
