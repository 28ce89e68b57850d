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
)

// A scheme beside the chosen one is cut short once it has run for so many times
// as long as that, but has at least leastPatience. Some take hours on a large table.
const (
	patienceFactor = 10
	leastPatience  = 4 * time.Second
)

var errOutOfTime = errors.New("out of time")

// Compare replays the chosen row, and then the others side by side. If there are
// others, the source must have been kept. progress gives each row its [Options.Progress].
// patience is the most time for each other scheme, or 0 for the default; a setup always runs to its end.
// Rows that could only repeat another are left out.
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
		if i == chosen || o.idleBeside(results[chosen]) {
			continue
		}
		g.Go(func() (err error) {
			o.Progress = progress(o.Name())
			results[i], err = runWithin(ctx, *s, o, patience)
			return err
		})
	}
	err = g.Wait()
	return slices.DeleteFunc(results, func(r *Result) bool { return r == nil }), err
}

// runWithin takes a copy of the source, which each reading changes.
func runWithin(ctx context.Context, s Source, o Options, patience time.Duration) (*Result, error) {
	limited := ctx
	if !o.isSetup() {
		var cancel func()
		limited, cancel = context.WithTimeoutCause(ctx, patience, errOutOfTime)
		defer cancel()
	}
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
