package measure

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"tailor/flow"
)

// tables returns the tables to measure, each once and in rising order. So table
// 0 comes first, where alone barriers can be checked.
func (o *Options) tables() []uint8 {
	if len(o.Tables) == 0 {
		return []uint8{o.Table}
	}
	return slices.Compact(slices.Sorted(slices.Values(o.Tables)))
}

func checkTables(tables []uint8, l *link) error {
	for _, table := range tables {
		if table == flow.AllTables || (table != 0 && l.legacy()) {
			return fmt.Errorf("a rule cannot be added to table %d over %v; choose another table or version", table, l.version())
		}
	}
	return nil
}

// An unmeasurable error says that one table cannot be measured. Another may be.
type unmeasurable struct{ error }

func (u unmeasurable) Unwrap() error { return u.error }

// measureTables surveys one table after another, and leaves s at the last. It
// leaves out a table that cannot be measured, if another can.
func (s *survey) measureTables(ctx context.Context, dial dialer, name, source string) (*Result, error) {
	var (
		results  []*Result
		failures []error
	)
	tables := s.asked.tables()
	for i, table := range tables {
		s.begin(table, len(tables)-i-1)
		switch err := s.measureTable(ctx, dial); {
		case err == nil:
			results = append(results, s.result(name, source))
		case errors.As(err, new(unmeasurable)):
			failures = append(failures, err)
		default:
			return nil, err
		}
	}
	switch {
	case len(results) == 0:
		return nil, errors.Join(failures...)
	case len(tables) == 1:
		return results[0], nil
	}
	return combine(results, failures), nil
}

// measureTable runs the survey, and leaves the switch as it was.
func (s *survey) measureTable(ctx context.Context, dial dialer) error {
	if err := s.prepare(ctx); err != nil {
		return err
	}
	err := s.run(ctx)
	if ctx.Err() != nil {
		err = fmt.Errorf("stopped before the end: %w", context.Cause(ctx))
	}
	if left := s.cleanUp(context.WithoutCancel(ctx), dial); left != nil {
		if u, ok := errors.AsType[unmeasurable](err); ok {
			err = u.error // the run cannot go on
		}
		return errors.Join(err, left)
	}
	if err != nil {
		return fmt.Errorf("%w; the probe rules have been removed", err)
	}
	return nil
}

// combine makes one result of those of several tables. The first one's costs
// stand for the tables that were not measured, but its capacity does not.
func combine(results []*Result, failures []error) *Result {
	all, p := *results[0], *results[0].Profile
	all.Profile, all.tables, all.Warnings = &p, results, nil
	p.Capacity, p.CapacityAtLeast = 0, 0
	lowest, highest := uint16(0), uint16(math.MaxUint16)
	for _, r := range results {
		p.SetTable(r.table, r.Profile)
		lowest, highest = max(lowest, r.fitness.Min), min(highest, r.fitness.Max)
		for _, warning := range r.Warnings {
			all.Warnings = append(all.Warnings, fmt.Sprintf("Table %d: %s", r.table, warning))
		}
	}
	if lowest < highest {
		p.Priorities = priorities(lowest, highest)
	} else {
		p.Priorities = priorities(0, math.MaxUint16)
		all.Warnings = append(all.Warnings, "The tables have no range of priorities in common, so the profile gives none.")
	}
	for _, err := range failures {
		all.Warnings = append(all.Warnings, fmt.Sprintf("A table is left out: %v.", err))
	}
	return &all
}

// parts returns the result of each table, which for a single table is r itself.
func (r *Result) parts() []*Result {
	if len(r.tables) == 0 {
		return []*Result{r}
	}
	return r.tables
}
