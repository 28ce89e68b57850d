package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"slices"
	"time"

	"tailor/internal/device"
	"tailor/internal/pipeline"
	"tailor/internal/replay"
	"tailor/internal/replay/verify"
	"tailor/profiles"
)

type replayCmd struct {
	Trace string            `arg:"" optional:"" help:"The trace, in any form that tailor reads; - is standard input."`
	Plan  pipeline.Settings `embed:""`

	Table        string        `placeholder:"FILE" help:"Rules to preload at no cost."`
	To           string        `placeholder:"FILE" help:"In place of a trace: the table to reach by the smallest hitless update."`
	Only         string        `placeholder:"SWITCH" help:"The one switch to replay from a file of several."`
	SkipBadLines bool          `help:"Go on without the lines that cannot be read, and warn of each."`
	Stock        bool          `help:"Replay into a modelled stock switch of the profile, with tailor in front of it."`
	Compare      bool          `help:"Compare a stock switch alone and behind tailor with each option, and then every scheme. JSON has the former only with --stock."`
	Patience     time.Duration `placeholder:"TIME" help:"With --compare, cut another scheme short after this long (default: ten times the chosen one's time, and at least 4s)."`
	Verify       bool          `help:"Check the TCAM's lookups after every operation."`
	Speed        float64       `placeholder:"FACTOR" help:"Let the mods arrive this many times faster than recorded. Paces a real switch."`

	Live liveFlags `embed:""`

	JSON   bool   `help:"Print JSON."`
	Final  string `placeholder:"FILE" help:"Write the resulting table as flow text."`
	Emit   string `placeholder:"FILE" help:"Write the optimized mods, for ovs-ofctl add-flows."`
	Ops    string `placeholder:"FILE" help:"Write every TCAM operation as JSON Lines."`
	Report string `placeholder:"FILE" help:"Write an HTML page on the result. This replays the trace again at several batch sizes."`
}

func (*replayCmd) Help() string {
	return `Examples:

    tailor replay session.pcap --compare --report out.html
    tailor replay --table old.flows --to new.flows --emit update.flows
    tailor replay update.flows --switch tcp:127.0.0.1:6653`
}

func (c *replayCmd) Validate() error {
	switch live := c.Live.Switch != ""; {
	case (c.Trace == "") == (c.To == ""):
		return errors.New("give either a trace or --to")
	case c.Table == "-" && (c.Trace == "-" || c.To == "-"):
		return errors.New("standard input can stand for only one file")
	case live && (c.Compare || c.Verify || c.Ops != ""):
		return errors.New("--compare, --verify and --ops need the TCAM, so they do not go with --switch")
	case live && c.Stock:
		return errors.New("give either --stock or --switch")
	case (c.Stock || c.Live.Renumber) && (c.Verify || c.Ops != ""):
		return errors.New("--verify and --ops need the TCAM, so they do not go with --stock or --renumber")
	case !(c.Speed >= 0) || math.IsInf(c.Speed, 0):
		return errors.New("--speed needs a positive number")
	}
	// Only --final may replace an input, and then only a table.
	return cmp.Or(distinctFiles([]string{c.Trace}, []string{c.Final}),
		distinctFiles([]string{c.Trace, c.Table, c.To}, []string{c.Emit, c.Ops, c.Report}, c.Final))
}

func (c *replayCmd) Run(ctx context.Context) error {
	if c.Live.Switch != "" {
		return hintAtSkipping(c.run(ctx)) // a real switch is not left in the middle of a write
	}
	return hintAtSkipping(interruptibly(ctx, func() error { return c.run(ctx) }))
}

func (c *replayCmd) run(ctx context.Context) (err error) {
	o := replay.Options{Only: c.Only, Speed: c.Speed, Verify: c.Verify}
	o.Stock = c.Stock || (c.Live.Renumber && c.Live.Switch == "")
	o.Config, err = c.Plan.Config(profiles.Load)
	if err != nil {
		return err
	}
	if c.Table != "" {
		o.Tables, err = c.readTables(ctx, c.Table)
		if err != nil {
			return err
		}
	}
	disconnect, err := c.Live.connect(ctx, &o)
	if err != nil {
		return err
	}
	defer disconnect()
	source, err := c.open(ctx, &o)
	if err != nil {
		return err
	}
	defer source.Close()
	if c.Report != "" {
		if err := source.Keep(); err != nil {
			return err
		}
	}
	results, chosen, err := c.replay(ctx, source, o)
	tell(source.Summary, source.Warnings)
	if errors.As(err, new(*verify.Violation)) {
		return failure{err}
	} else if err != nil {
		return err
	}
	if c.Final != "" {
		if err := writeFile(c.Final, func(w io.Writer) error { return replay.WriteTable(w, chosen.Final) }); err != nil {
			return err
		}
	}
	if err := c.writeReport(ctx, source, o, results, chosen); err != nil {
		return err
	}
	if err := c.print(results); err != nil {
		return err
	}
	return rejections(source.Name, chosen)
}

// open returns the trace, or the update that --to asks for.
func (c *replayCmd) open(ctx context.Context, o *replay.Options) (*replay.Source, error) {
	if c.To == "" {
		source, err := c.openFile(c.Trace)
		if err == nil && o.Tables.Several() {
			err = o.Tables.Cover(ctx, source, c.Only)
		}
		return source, err
	}
	to, err := c.readTables(ctx, c.To)
	if err != nil {
		return nil, err
	}
	from := o.Tables
	if o.Switch != nil && c.Table == "" {
		entries, err := o.Switch.Rules(ctx)
		if err != nil {
			return nil, err
		}
		from = replay.OneTable(device.RulesOf(entries))
	}
	return o.Update(ctx, from, to)
}

func (c *replayCmd) openFile(path string) (*replay.Source, error) {
	source, err := replay.Open(path)
	if err == nil {
		source.SkipBad = c.SkipBadLines
	}
	return source, err
}

// replay runs the chosen scheme, and with --compare the others too. The output files are the chosen one's.
func (c *replayCmd) replay(ctx context.Context, source *replay.Source, o replay.Options) (results []*replay.Result, chosen *replay.Result, err error) {
	survey, err := o.Size(ctx, source)
	if err == nil && o.Switch != nil {
		survey, err = source.SurveyOne(ctx, o.Only) // nothing is sent until all is known to be readable
	}
	rows := []replay.Options{o}
	if err == nil && c.Compare {
		rows, err = replay.Rows(o, !c.JSON), source.Keep()
	}
	if err != nil {
		return nil, nil, err
	}
	bar := newProgress(survey.Mods * len(rows))
	defer bar.close()
	own := slices.IndexFunc(rows, func(row replay.Options) bool { return row.Name() == o.Name() })
	var files outputs
	rows[own].Emit, rows[own].Ops, rows[own].Single = files.create(c.Emit), files.create(c.Ops), c.Final != ""
	if files.err != nil {
		return nil, nil, files.close()
	}
	results, err = replay.Compare(ctx, source, rows, own, c.Patience, bar.start)
	if err := errors.Join(err, files.close()); err != nil {
		return nil, nil, err
	}
	own = slices.IndexFunc(results, func(r *replay.Result) bool { return r.Scheme == o.Name() })
	return results, results[own], nil
}

func (c *replayCmd) print(results []*replay.Result) error {
	switch {
	case !c.JSON && slices.Contains([]string{c.Final, c.Emit, c.Ops, c.Report}, "-"):
		return replay.Print(os.Stderr, results) // keep standard output fit for a pipe
	case !c.JSON:
		return replay.Print(os.Stdout, results)
	case c.Compare:
		return printJSON(results)
	}
	return printJSON(results[0])
}

func (c *replayCmd) readTables(ctx context.Context, path string) (*replay.Tables, error) {
	source, err := c.openFile(path)
	if err != nil {
		return nil, err
	}
	defer source.Close()
	tables, err := source.Tables(ctx, c.Only)
	tell(source.Summary, source.Warnings)
	return tables, err
}

// rejections lists the first mods that were refused, and fails if there are any.
func rejections(name string, r *replay.Result) error {
	const most = 10
	for _, e := range r.Errors[:min(len(r.Errors), most)] {
		fmt.Fprintf(os.Stderr, "%s:%d: %s\n", name, e.Line, e.Message)
	}
	if r.Rejected > 0 {
		return failed("%d of %d mods were rejected", r.Rejected, r.ModsIn)
	}
	return nil
}
