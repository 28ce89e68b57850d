package main

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"text/tabwriter"
	"time"

	"tailor/internal/bus"
	"tailor/internal/textfile"
)

type statusCmd struct {
	Name string      `arg:"" optional:"" help:"Show only this switch."`
	JSON bool        `help:"Print a JSON list."`
	Bus  bus.Options `embed:"" group:"NATS"`
}

func (*statusCmd) Help() string {
	return `Lag counts the messages that have no result yet. Occupancy is that of the fullest table.

Example:

    tailor status --nats nats://127.0.0.1:4222`
}

// everyStatus lists the switches, and then the peers that were turned away.
func everyStatus(ctx context.Context, conn *bus.Conn) ([]bus.Status, error) {
	all, err := conn.Statuses(ctx)
	if err != nil {
		return nil, err
	}
	refusals, err := conn.Refusals(ctx)
	if err != nil { // a user may be allowed to see the switches only
		warn([]string{"cannot tell whether any switch was turned away: " + err.Error()})
	}
	for _, r := range refusals {
		all = append(all, r.Status())
	}
	return all, nil
}

// occupancyOf describes the fullest table.
func occupancyOf(s bus.Status) string {
	capacity, which := s.Capacity, ""
	for _, t := range s.Tables {
		if t.Capacity > 0 && t.Occupancy == s.Occupancy {
			capacity, which = t.Capacity, fmt.Sprintf(" in table %d", t.Table)
			break
		}
	}
	if capacity == 0 {
		return "-"
	}
	if len(s.Tables) == 1 {
		which = ""
	}
	return fmt.Sprintf("%.1f%% of %d%s", 100*s.Occupancy, capacity, which)
}

func (c *statusCmd) Run(ctx context.Context) error {
	conn, err := bus.Dial(c.Bus)
	if err != nil {
		return err
	}
	defer conn.Close()
	all := make([]bus.Status, 1)
	if c.Name == "" {
		all, err = everyStatus(ctx, conn)
	} else {
		all[0], err = conn.Status(ctx, c.Name)
	}
	if err != nil {
		return err
	}
	if c.JSON {
		return json.NewEncoder(os.Stdout).Encode(all)
	}
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "SWITCH\tOWNER\tCONNECTION\tBACKEND\tSCHEME\tLAG\tRULES\tOCCUPANCY\tLAST ERROR")
	for _, s := range all {
		lastError := "-"
		if s.LastError != "" {
			lastError = fmt.Sprintf("%s ago: %s", time.Since(s.LastErrorAt).Round(time.Second), textfile.Escape(s.LastError))
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\t%d\t%d\t%s\t%s\n", s.Name, cmp.Or(s.Owner, "-"), s.Connection,
			cmp.Or(s.Backend, "-"), cmp.Or(s.Scheme, "-"), s.Lag, s.Rules, occupancyOf(s), lastError)
	}
	if err := w.Flush(); err != nil {
		return err
	}
	for _, s := range all {
		if s.Released {
			fmt.Printf("%s: released; mods only pass through, until tailor release %[1]s --undo\n", s.Name)
		}
		if s.Observed != nil {
			for _, line := range append([]string{s.Observed.Summary(s.Profile)}, s.Observed.Unsafe...) {
				fmt.Printf("%s: %s\n", s.Name, textfile.Escape(line))
			}
		}
		if s.Warning != "" {
			fmt.Printf("%s: %s\n", s.Name, textfile.Escape(s.Warning))
		}
	}
	return nil
}
