package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"tailor/internal/device/sonic"
	"tailor/internal/plan"
)

type applyCmd struct {
	Job   jobFlags `embed:""`
	Force bool     `help:"Go on where a full table leaves no hitless order. Some packets then meet a wrong rule for a moment."`
	JSON  bool     `help:"Print the plan that was carried out, as JSON."`
}

func (*applyCmd) Help() string {
	return `Throughout, every packet meets its old rule or its new one. If apply is killed or the switch
refuses a rule, that still holds, and the same command goes on from there.

Examples:

    tailor apply acl.json --switch sonic
    tailor apply table.flows --switch tcp:192.0.2.10:6653 --table 0 --cookie 0x5`
}

func (c *applyCmd) Run(ctx context.Context) error {
	job, done, err := c.Job.open(ctx, true)
	if err != nil {
		return err
	}
	defer done()
	bar := lateProgress{start: time.Now()}
	p, err := plan.Apply(ctx, job, plan.ApplyOptions{Force: c.Force, Warn: warn, Progress: bar.show})
	bar.close()
	_, stopped := errors.AsType[*plan.Stop](err)
	switch {
	case stopped || errors.Is(err, sonic.ErrSilent):
		return failure{err}
	case err != nil:
		return err
	case p.Forced > 0:
		warn([]string{"a full table left no hitless order, so some packets may have met a wrong rule"})
	}
	switch {
	case c.JSON:
		return printJSON(p)
	case len(p.Steps) == 0:
		fmt.Printf("No change: %d kept.\n", p.Keep)
	default:
		fmt.Printf("%d added, %d modified, %d deleted, %d moved, %d kept.\n", p.Add, p.Modify, p.Delete, p.Move, p.Keep)
	}
	return nil
}

// lateProgress is a bar that appears only once the work has proved long.
type lateProgress struct {
	progress
	start time.Time
}

func (p *lateProgress) show(done, total int) {
	if p.bar == nil && time.Since(p.start) > time.Second/2 {
		p.progress = newProgress(total)
	}
	if p.bar != nil {
		p.bar.ChangeMax(total)
		_ = p.bar.Set(done)
	}
}

// close leaves the bar short of its end if the work is.
func (p *lateProgress) close() {
	if p.bar != nil {
		_ = p.bar.Clear()
	}
}
