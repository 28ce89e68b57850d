package main

import (
	"context"
	"encoding/json"
	"fmt"
	"os"

	"tailor/internal/bus"
	"tailor/internal/serve"
	"tailor/internal/textfile"
)

type diffCmd struct {
	Name string      `arg:"" help:"The switch."`
	JSON bool        `help:"Print a JSON list."`
	Bus  bus.Options `embed:"" group:"NATS"`
}

func (*diffCmd) Help() string {
	return `The switch is read, and nothing is changed. "-" marks a wanted rule that it lacks, and "+" an
entry that is not wanted, at the switch's priority. Placeholders, learned rules and rules that
may have timed out do not count. The exit status is 1 if there is a difference.

Example:

    tailor diff s1`
}

func (c *diffCmd) Run(ctx context.Context) error {
	conn, err := bus.Dial(c.Bus)
	if err != nil {
		return err
	}
	defer conn.Close()
	differences, err := serve.Diff(ctx, conn, c.Name)
	if err != nil {
		return err
	}
	if c.JSON {
		err = json.NewEncoder(os.Stdout).Encode(differences)
	} else {
		printDifferences(differences)
	}
	if err == nil && len(differences) > 0 {
		return failed("%s departs from its wanted table; rules that differ: %d", c.Name, len(differences))
	}
	return err
}

func printDifferences(differences []serve.Difference) {
	for _, d := range differences {
		if d.Wanted != "" {
			fmt.Println("-", textfile.Escape(d.Wanted))
		}
		if d.Held != "" {
			fmt.Println("+", textfile.Escape(d.Held))
		}
	}
}
