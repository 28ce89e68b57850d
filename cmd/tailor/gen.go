package main

import (
	"cmp"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"tailor/internal/experiments/workload"
)

type genCmd struct {
	Scenario   string `default:"mix" placeholder:"NAME" help:"The pattern of updates (default: mix)."`
	Kind       string `xor:"source" placeholder:"NAME" help:"The rule generator: acl (default), firewall or route."`
	Rules      string `xor:"source" placeholder:"CLASSBENCH" help:"Draw the rules from this ClassBench or flow file."`
	Capacity   int    `placeholder:"N" help:"Slots in the table (default: 1000; with --rules, as many as they suffice for)."`
	Mods       int    `placeholder:"N" help:"Flow-mods to write (default: half the capacity; churn 4 times it, blocks twice)."`
	Fill       int    `placeholder:"PERCENT" help:"Share of the slots in use (default: 50 or 95, by scenario)."`
	Ratio      int    `default:"2" placeholder:"N" help:"In traffic, adds for each delete (default: 2)."`
	Priorities string `enum:",level,given" default:"" placeholder:"level|given" help:"Dependency levels (default in the first four scenarios), or the rule set's own."`
	Seed       uint64 `default:"1" placeholder:"N" help:"The same seed gives the same workload (default: 1)."`
	Output     string `short:"o" placeholder:"FILE" help:"Write the trace here, not to standard output. A name ending in .gz is compressed."`
	Table      string `placeholder:"FILE" help:"Write the preloaded rules here, for replay --table. Otherwise they start the trace, before a barrier."`
}

func (*genCmd) Help() string {
	var b strings.Builder
	b.WriteString("Scenarios:\n\n")
	for _, s := range workload.Scenarios {
		fmt.Fprintf(&b, "  %-11s %s\n", s.Name, s.Summary)
	}
	b.WriteString(`
Example:

  tailor gen --scenario migration --table acl.table -o acl.trace
  tailor replay acl.trace --table acl.table --capacity 1000 --compare`)
	return b.String()
}

func (c *genCmd) Run(ctx context.Context) error {
	if err := c.checkPaths(); err != nil {
		return err
	}
	var w *workload.Workload
	err := interruptibly(ctx, func() (err error) {
		w, err = c.build()
		return err
	})
	if err != nil {
		return err
	}
	return generateTo(cmp.Or(c.Output, "-"), func(trace io.Writer) error {
		if c.Table == "" {
			return w.Write(trace, nil)
		}
		return generateTo(c.Table, func(table io.Writer) error { return w.Write(trace, table) })
	})
}

func (c *genCmd) checkPaths() error {
	seen := map[string]bool{}
	for i, path := range []string{c.Rules, c.Table, cmp.Or(c.Output, "-")} {
		if path == "" || (i == 0 && path == "-") { // standard input is not standard output
			continue
		}
		abs, err := filepath.Abs(path)
		if err != nil {
			return err
		}
		if seen[abs] {
			return fmt.Errorf("%s is given twice; --rules, --table and --output each need a file of their own", path)
		}
		seen[abs] = true
	}
	return nil
}

func (c *genCmd) build() (*workload.Workload, error) {
	spec := workload.Spec{
		Scenario: c.Scenario, Capacity: c.Capacity, Mods: c.Mods, Fill: c.Fill, Ratio: c.Ratio,
		Priorities: workload.Priorities(c.Priorities), Seed: c.Seed,
	}
	if c.Rules == "" {
		return workload.New(cmp.Or(c.Kind, "acl"), spec)
	}
	rules, warnings, err := workload.ReadRules(c.Rules)
	if err != nil {
		return nil, err
	}
	for _, warning := range warnings {
		fmt.Fprintln(os.Stderr, "tailor: warning:", warning)
	}
	return workload.Build(rules, spec)
}

// generateTo lets write fill a file, compressed if its name says so.
func generateTo(path string, write func(io.Writer) error) error {
	if path == "-" {
		return write(os.Stdout)
	}
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	if !strings.HasSuffix(path, ".gz") {
		return errors.Join(write(f), f.Close())
	}
	z := gzip.NewWriter(f)
	return errors.Join(write(z), z.Close(), f.Close())
}
