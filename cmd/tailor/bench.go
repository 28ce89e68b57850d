package main

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"strings"

	"golang.org/x/term"

	"tailor/internal/experiments/bench"
)

type benchCmd struct {
	Experiments []string `arg:"" optional:"" name:"experiment" help:"The experiments to run (default: all)."`
	Workloads   string   `placeholder:"DIR" help:"Compare the placements on the NAME.trace and NAME.table files in this folder. Unless experiments are named, run no other."`
	Rules       []string `placeholder:"CLASSBENCH" sep:"none" help:"Draw the rules from this file, not from the generators. May be repeated."`
	Seed        uint64   `default:"1" placeholder:"N" help:"The same seed gives the same counts (default: 1)."`
	JSON        bool     `help:"Print a list of tables as JSON."`
}

func (*benchCmd) Help() string {
	var b strings.Builder
	b.WriteString("Experiments:\n\n")
	for _, e := range bench.Experiments {
		fmt.Fprintf(&b, "  %-12s %s\n", e.Name, e.Summary)
	}
	b.WriteString(`
Examples:

  tailor bench scenarios loading
  tailor gen --scenario churn --table churn.table -o churn.trace
  tailor bench --workloads .`)
	return b.String()
}

func (c *benchCmd) Run(ctx context.Context) error {
	return interruptibly(ctx, func() error { return c.run(ctx) })
}

func (c *benchCmd) run(ctx context.Context) error {
	if len(c.Experiments) == 0 && c.Workloads != "" {
		c.Experiments = []string{"workloads"}
	}
	experiments, err := bench.Select(c.Experiments)
	if err != nil {
		return err
	}
	options := bench.Options{Rules: c.Rules, Workloads: c.Workloads, Seed: c.Seed, Warn: func(warning string) {
		fmt.Fprintln(os.Stderr, "tailor: warning:", warning)
	}}
	if term.IsTerminal(int(os.Stderr.Fd())) {
		options.Progress = func(name string, done, total int) { fmt.Fprintf(os.Stderr, "%q, %d of %d\n", name, done+1, total) }
	}
	var tables []*bench.Table
	failures := 0
	err = bench.Run(ctx, experiments, options, func(t *bench.Table) error {
		tables, failures = append(tables, t), failures+len(t.Failures)
		if c.JSON {
			return nil
		}
		return t.Write(os.Stdout)
	})
	if err == nil && c.JSON {
		err = json.NewEncoder(os.Stdout).Encode(tables)
	}
	if err == nil && failures > 0 {
		return failed("%d of the checks failed; the tables say which", failures)
	}
	return err
}
