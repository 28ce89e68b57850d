package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/alecthomas/kong"

	"tailor/flow"
	"tailor/internal/bus"
	"tailor/internal/colue"
	"tailor/internal/textfile"
)

type placeCmd struct {
	Policy   string `arg:"" optional:"" help:"The whole policy: flow text, ClassBench or any other trace; - is standard input. With --resume, only what differs from the saved policy is placed."`
	Topology string `placeholder:"FILE" help:"The switches and paths, in YAML. With --resume, the saved ones if left out."`
	Update   string `placeholder:"FILE" help:"Adds, modifies and deletes to apply to the policy, as one batch."`
	Resume   string `placeholder:"FILE" help:"Start from this saved placement, and move as few rules as possible."`
	Save     string `placeholder:"FILE" help:"Save the placement, once all else has succeeded."`

	Variant *string  `placeholder:"NAME" help:"1 (short chains), 2 (and even paths), 3 (and an even network; the default), or the baselines ingress and even."`
	Alpha   *float64 `placeholder:"50" help:"Weight of short chains."`
	Beta    *float64 `placeholder:"25" help:"Weight of even loads."`
	Gamma   *float64 `placeholder:"25" help:"Weight of an even share of each batch of updates."`

	JSON   bool   `help:"Print the result as JSON."`
	Out    string `placeholder:"DIR" help:"Write each switch's pipeline to DIR/NAME.flows."`
	Report string `placeholder:"FILE" help:"Write an HTML page that draws the topology."`

	Bus     bus.Options   `embed:"" group:"Publishing (only with --nats)"`
	Timeout time.Duration `group:"Publishing (only with --nats)" default:"1m" help:"Longest wait for one answer from a switch."`
}

func (*placeCmd) Help() string {
	return `Splits the policy along each path, so that every switch has short dependency
chains and an even load, and generates the OpenFlow pipeline that makes the
switches act as the whole policy would. See docs/research/spreading.md.

Examples:

  tailor place acl.flows --topology net.yaml --out rules --save placed.json
  tailor place --resume placed.json --update new.flows --save placed.json --nats nats://127.0.0.1:4222`
}

func (c *placeCmd) Run(ctx context.Context, line *kong.Context) error {
	// A variable set for the other commands must not turn a trial into a deployment.
	if !slices.ContainsFunc(line.Path, func(p *kong.Path) bool { return p.Flag != nil && p.Flag.Name == "nats" }) {
		c.Bus.URL = ""
	}
	err := c.run(ctx)
	_, full := errors.AsType[*colue.CapacityError](err)
	_, refused := errors.AsType[*flow.Error](err)
	if full || refused || errors.Is(err, colue.ErrRejected) {
		return failure{err}
	}
	return err
}

func (c *placeCmd) run(ctx context.Context) error {
	switch {
	case c.Resume == "" && (c.Policy == "" || c.Topology == ""):
		return errors.New("place needs a POLICY and --topology FILE, or --resume FILE (see tailor place --help)")
	case c.Resume != "" && c.Policy != "" && c.Update != "":
		return errors.New("with --resume give either the whole POLICY or --update, not both: POLICY would undo the earlier updates")
	case c.Save == "-" || c.Report == "-" || c.Out == "-":
		return errors.New("--save, --report and --out cannot go to standard output; name a file")
	case c.Policy == "-" && c.Update == "-":
		return errors.New("POLICY and --update cannot both be standard input; put one in a file")
	}
	var p *colue.Placement
	var summary colue.Summary
	err := interruptibly(ctx, func() (err error) {
		p, err = c.place()
		if err == nil {
			summary = p.Summary()
		}
		return err
	})
	if err != nil {
		return err
	}
	if err := cmp.Or(ctx.Err(), c.checkOutputs(p)); err != nil {
		return err
	}

	warn(summary.Warnings())
	deploy := func() error { return c.deploy(ctx, p, summary) }
	if c.Save == "" {
		err = deploy()
	} else {
		err = p.Save(c.Save, deploy)
	}
	if err != nil {
		return err
	}
	return c.print(p, summary)
}

func (c *placeCmd) place() (p *colue.Placement, err error) {
	topology, err := c.readTopology()
	if err != nil {
		return nil, err
	}
	source, err := readPolicyFile(c.Policy)
	if err != nil {
		return nil, err
	}
	policy, err := colue.NewPolicy(source.Mods)
	if err != nil {
		return nil, source.Locate(err)
	}
	update, err := readPolicyFile(c.Update)
	if err != nil {
		return nil, err
	}
	if c.Resume == "" {
		if p, err = colue.New(policy, topology, c.options(colue.Defaults())); err == nil {
			_, err = p.Update(update.Mods)
		}
		return p, update.Locate(err)
	}
	if p, err = c.resume(); err != nil {
		return nil, err
	}
	if c.Policy != "" {
		update.Mods = p.Difference(policy)
	}
	return p, update.Locate(p.Reroute(cmp.Or(topology, p.Topology()), update.Mods))
}

func (c *placeCmd) readTopology() (*colue.Topology, error) {
	if c.Topology == "" {
		return nil, nil
	}
	data, err := textfile.ReadFile(c.Topology)
	if err != nil {
		return nil, err
	}
	return colue.ParseTopology(c.Topology, data)
}

func readPolicyFile(path string) (*colue.Source, error) {
	if path == "" {
		return new(colue.Source), nil
	}
	source, err := colue.ReadSource(path)
	if err == nil {
		warn(source.Warnings)
	}
	return source, err
}

func (c *placeCmd) resume() (*colue.Placement, error) {
	data, err := textfile.ReadFile(c.Resume)
	if err != nil {
		return nil, err
	}
	p, err := colue.Resume(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", c.Resume, err)
	}
	return p, p.SetOptions(c.options(p.Options()))
}

// options returns o with what the flags say in its place.
func (c *placeCmd) options(o colue.Options) colue.Options {
	if c.Variant != nil {
		o.Variant = colue.Variant(*c.Variant)
	}
	o.Alpha, o.Beta, o.Gamma = *cmp.Or(c.Alpha, &o.Alpha), *cmp.Or(c.Beta, &o.Beta), *cmp.Or(c.Gamma, &o.Gamma)
	return o
}

// checkOutputs lets only --save replace an input, and that only --resume.
func (c *placeCmd) checkOutputs(p *colue.Placement) error {
	outputs := []string{c.Report}
	for _, s := range p.Topology().Switches {
		if c.Out != "" {
			outputs = append(outputs, colue.TableFile(c.Out, s.Name))
		}
	}
	inputs := []string{c.Policy, c.Topology, c.Update}
	return cmp.Or(distinctFiles(inputs, []string{c.Save}), distinctFiles(append(inputs, c.Resume), outputs, c.Save))
}

// deploy writes the files, and then publishes.
func (c *placeCmd) deploy(ctx context.Context, p *colue.Placement, summary colue.Summary) error {
	if c.Out != "" {
		if err := p.WriteTables(c.Out); err != nil {
			return err
		}
	}
	if c.Report != "" {
		subtitle := cmp.Or(c.Policy, c.Resume) + " on " + cmp.Or(c.Topology, "the saved topology")
		if err := p.Page(subtitle, summary).WriteFile(c.Report); err != nil {
			return err
		}
	}
	if c.Bus.URL == "" {
		return nil
	}
	return c.publish(ctx, p)
}

func (c *placeCmd) publish(ctx context.Context, p *colue.Placement) error {
	conn, err := bus.Dial(c.Bus)
	if err != nil {
		return err
	}
	defer conn.Close()
	before, err := p.Fetch(ctx, conn, c.Timeout)
	if err != nil {
		return fmt.Errorf("nothing was published: %w", err)
	}
	plan := p.Plan(before)
	if c.Resume == "" && before.Live() && plan.Mods() > 0 {
		warn([]string{"replacing a running placement without --resume; until that is done, packets may get wrong verdicts"})
	}
	if plan.Early > 0 {
		warn([]string{fmt.Sprintf("%d deletes go before the adds, for lack of room; until the adds are in, packets may miss those rules", plan.Early)})
	}
	if err := plan.Publish(ctx, conn, c.Timeout); err != nil {
		return fmt.Errorf("%w; mend that and repeat the same command", err)
	}
	fmt.Fprintf(os.Stderr, "published %d mods in %d stages\n", plan.Mods(), len(plan.Stages))
	return nil
}

func (c *placeCmd) print(p *colue.Placement, summary colue.Summary) error {
	if c.JSON {
		return printJSON(summary)
	}
	table, w := p.SwitchTable(summary), tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', tabwriter.AlignRight)
	for _, column := range table.Columns {
		fmt.Fprint(w, column.Name, "\t")
	}
	for _, row := range table.Rows {
		fmt.Fprint(w, "\n", strings.Join(row, "\t"), "\t")
	}
	fmt.Fprintf(w, "\n\n%d rules, in %d copies.\n%s\n", summary.PolicyRules, summary.Copies, strings.Replace(summary.Verdict(), ". ", ".\n", 1))
	return w.Flush()
}
