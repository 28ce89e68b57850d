package main

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"text/tabwriter"

	"tailor/flow"
	"tailor/internal/bus"
	"tailor/internal/explain"
	"tailor/internal/serve"
	"tailor/internal/textfile"
)

type explainCmd struct {
	Name   string      `arg:"" help:"The switch."`
	Packet string      `arg:"" help:"Its fields, as in a match. Those not given are 0."`
	JSON   bool        `help:"Print a JSON list of the rules that it meets."`
	Bus    bus.Options `embed:"" group:"NATS"`
}

func (*explainCmd) Help() string {
	return `Each rule is shown with the controller's priority, and with the one that it has on the switch.
The packet is followed through goto_table, resubmit, ct and rewrites of its fields, but not into
groups. Nothing is sent to the switch.

Example:

    tailor explain s1 in_port=1,tcp,nw_dst=192.0.2.7,tp_dst=22`
}

func (c *explainCmd) Run(ctx context.Context) error {
	packet, err := flow.ParseMatch(c.Packet)
	if err != nil {
		return fmt.Errorf("the packet: %w", err)
	}
	conn, err := bus.Dial(c.Bus)
	if err != nil {
		return err
	}
	defer conn.Close()
	records, err := serve.Records(ctx, conn, c.Name)
	if err != nil {
		return err
	}
	hops, err := explain.Trace(records, packet)
	if err != nil {
		warn([]string{err.Error()})
	}
	if c.JSON {
		return printHopsAsJSON(hops)
	}
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "TABLE\tPRIORITY\tON THE SWITCH\tRULE")
	for _, hop := range hops {
		if hop.Rule == nil {
			fmt.Fprintf(w, "%d\t-\t-\tno rule matches\n", hop.Table)
		} else {
			fmt.Fprintf(w, "%d\t%d\t%d\t%s\n", hop.Table, hop.Rule.Priority, hop.Priority, textfile.Escape(hop.Rule.String()))
		}
	}
	return w.Flush()
}

func printHopsAsJSON(hops []explain.Hop) error {
	type item struct {
		Table          uint8  `json:"table"`
		Priority       uint16 `json:"priority"`
		SwitchPriority uint16 `json:"switch_priority"`
		Rule           string `json:"rule"`
	}
	items := []item{}
	for _, hop := range hops {
		if hop.Rule != nil {
			items = append(items, item{hop.Table, hop.Rule.Priority, hop.Priority, hop.Rule.String()})
		}
	}
	return json.NewEncoder(os.Stdout).Encode(items)
}
