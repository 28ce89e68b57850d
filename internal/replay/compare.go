package replay

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"tailor/internal/pipeline"
)

// A scheme beside the chosen one is cut short once it has run for so many times
// as long as that, but has at least leastPatience. Some take hours on a large table.
const (
	patienceFactor = 10
	leastPatience  = 4 * time.Second
)

var errOutOfTime = errors.New("out of time")

// Rows returns the options of each row of a comparison. One of them is o.
func Rows(o Options) (rows []Options) {
	add := func(scheme string, stock, renumber bool) {
		row := o
		row.Scheme, row.Stock, row.Renumber = scheme, stock, renumber
		if !slices.ContainsFunc(rows, func(other Options) bool { return other.Name() == row.Name() }) {
			rows = append(rows, row)
		}
	}
	for _, scheme := range pipeline.Schemes() {
		add(scheme, o.Stock && NeedsNoTCAM(scheme), false)
	}
	add(o.SchemeName(), o.Stock, o.Renumber)
	if o.Stock {
		add(pipeline.DefaultScheme, true, false)
		add(pipeline.DefaultScheme, true, true)
		// stock+renumber is last, whichever was chosen.
		slices.SortStableFunc(rows, func(a, b Options) int { return cmp.Compare(btoi(a.Renumber), btoi(b.Renumber)) })
	}
	return rows
}

func btoi(b bool) int {
	if b {
		return 1
	}
	return 0
}

// Compare replays the chosen row, and then the others side by side. If there are
// others, the source must have been kept. progress gives each row its [Options.Progress].
// patience is the most time for each other row, or 0 for the default.
func Compare(ctx context.Context, s *Source, rows []Options, chosen int, patience time.Duration, progress func(row string) func(int)) ([]*Result, error) {
	results := make([]*Result, len(rows))
	start := time.Now()
	o := rows[chosen]
	o.Progress = progress(o.Name())
	var err error
	results[chosen], err = Run(ctx, s, o)
	if err != nil {
		return nil, err
	}
	patience = cmp.Or(patience, max(leastPatience, patienceFactor*time.Since(start)))
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(runtime.GOMAXPROCS(0))
	for i, o := range slices.Backward(rows) { // the slow ones come late in the list
		if i == chosen {
			continue
		}
		g.Go(func() (err error) {
			o.Progress = progress(o.Name())
			results[i], err = runWithin(ctx, *s, o, patience)
			return err
		})
	}
	return results, g.Wait()
}

// runWithin takes a copy of the source, which each reading changes.
func runWithin(ctx context.Context, s Source, o Options, patience time.Duration) (*Result, error) {
	limited, cancel := context.WithTimeoutCause(ctx, patience, errOutOfTime)
	defer cancel()
	result, err := Run(limited, &s, o)
	if err != nil && result != nil && errors.Is(context.Cause(limited), errOutOfTime) {
		result.CutShort = fmt.Sprintf("it had planned %d mods after %v; --patience allows more", result.ModsIn, patience.Round(time.Second))
		result.complete(0)
		err = nil
	}
	if result != nil {
		result.Final = nil
	}
	return result, err
}
