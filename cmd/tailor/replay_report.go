package main

import (
	"context"

	"tailor/internal/replay"
)

// writeReport writes the page that --report asks for.
func (c *replayCmd) writeReport(ctx context.Context, source *replay.Source, o replay.Options, results []*replay.Result, chosen *replay.Result) error {
	if c.Report == "" {
		return nil
	}
	bar := newProgress(0)
	o.Progress = bar.start("batch sizes")
	page, err := (&replay.Report{Source: source, Options: o, Results: results, Chosen: chosen, ProfileFlag: c.Plan.Profile}).Page(ctx)
	bar.close()
	if err != nil {
		return err
	}
	return writeFile(c.Report, page.Write)
}
