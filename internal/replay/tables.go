package replay

import (
	"context"
	"fmt"
	"slices"

	"tailor/flow"
	"tailor/internal/openflow/objects"
	"tailor/internal/openflow/ofp"
	"tailor/internal/pipeline"
	"tailor/internal/trace"
	"tailor/transform"
)

// Tables are the rules of each switch of a file.
type Tables struct {
	file   string
	names  []string
	tables map[string]*flow.Table
}

// OneTable returns tables that give every switch the same rules.
func OneTable(rules []*flow.Rule) *Tables {
	return &Tables{names: []string{""}, tables: map[string]*flow.Table{"": TableOf(rules)}}
}

// Tables returns what the mods leave on empty switches. If the file has
// several, only may choose among them.
func (s *Source) Tables(ctx context.Context, only string) (*Tables, error) {
	t := &Tables{file: s.Name, tables: map[string]*flow.Table{}}
	err := s.each(ctx, func(e *trace.Event) error {
		table := t.tables[e.Switch]
		switch {
		case e.Kind != trace.Mod && table == nil:
			return nil
		case e.Kind != trace.Mod:
			for _, r := range objects.Orphans(table, e.Raw) {
				table.Commit(flow.Change{Old: r})
			}
			return nil
		case table == nil && len(t.names) == maxSwitches:
			return tooManySwitches(s)
		case table == nil:
			table = new(flow.Table)
			t.names, t.tables[e.Switch] = append(t.names, e.Switch), table
		}
		if err := table.Apply(&e.Mod); err != nil {
			return fmt.Errorf("%s:%d: %w", s.Name, e.Line, err)
		}
		return nil
	})
	if err != nil || !t.Several() {
		return t, err
	}
	all := t.names
	t.names = chosen(all, only)
	if len(t.names) == 0 {
		return nil, severalSwitches(s, all)
	}
	return t, nil
}

// Several reports whether the switches have tables of their own. One table is for any switch.
func (t *Tables) Several() bool { return t != nil && len(t.names) > 1 }

// Single returns the file's one table. It fails if several switches have their own.
func (t *Tables) Single() (*flow.Table, error) {
	if t.Several() {
		return nil, severalSwitches(&Source{Name: t.file}, t.names)
	}
	return t.Of(""), nil
}

// Of returns the table of a switch, which is empty if there is none.
func (t *Tables) Of(name string) *flow.Table {
	if own, ok := t.find(name); ok {
		return t.tables[own]
	}
	return new(flow.Table)
}

// find returns this file's name for a switch of another, in which the host may be named or not.
func (t *Tables) find(name string) (own string, ok bool) {
	switch {
	case t == nil || len(t.names) == 0:
		return "", false
	case len(t.names) == 1:
		return t.names[0], true
	case slices.Contains(t.names, name):
		return name, true
	}
	var alike []string
	for _, own := range t.names {
		if trace.IsCalled(own, name) || trace.IsCalled(name, own) {
			alike = append(alike, own)
		}
	}
	if len(alike) != 1 {
		return "", false
	}
	return alike[0], true
}

// Cover checks that each switch of a trace has a table.
func (t *Tables) Cover(ctx context.Context, s *Source, only string) error {
	survey, err := s.Survey(ctx, func(string) []*flow.Rule { return nil }, only)
	if err != nil {
		return err
	}
	return t.cover(survey.Switches, s.Name)
}

func (t *Tables) cover(names []string, file string) error {
	for _, name := range names {
		if _, ok := t.find(name); !ok {
			return fmt.Errorf("%s speaks to several switches, among them %s, and none is plainly the %q of %s; choose one with --only", t.file, quoteAll(t.names), name, file)
		}
	}
	return nil
}

// Update returns the smallest hitless update that takes each switch of to there
// from its table in from. It sizes the options for that update.
func (o *Options) Update(ctx context.Context, from, to *Tables) (*Source, error) {
	names := to.names
	if len(names) == 0 {
		names = []string{""}
	}
	switch {
	case from.Several():
		if err := from.cover(names, to.file); err != nil {
			return nil, err
		}
	case to.Several() && from != nil && len(from.names) == 1:
		return nil, severalSwitches(&Source{Name: to.file}, names)
	}
	o.Only = "" // the tables have been chosen
	update := &Source{Name: to.file, Format: "flow-mods", switches: names}
	addsFirst := *update // sizing for adds before deletes leaves every order open
	largest := 0
	for _, name := range names {
		mods := transform.Diff(from.Of(name), to.Of(name), ofp.SameActions)
		if len(mods) > pipeline.MaxBatch {
			return nil, fmt.Errorf("the tables differ in %d rules, and one update holds at most %d", len(mods), pipeline.MaxBatch)
		}
		largest = max(largest, len(mods))
		update.mods = append(update.mods, switchMods{name, mods})
		mods = slices.Clone(mods)
		slices.Reverse(mods)
		addsFirst.mods = append(addsFirst.mods, switchMods{name, mods})
	}
	o.WholeBatches = true
	if o.Batch == 0 {
		o.Batch = largest
	}
	if o.Capacity == 0 && (o.Profile == nil || o.Profile.Capacity == 0) {
		if _, err := o.Size(ctx, &addsFirst); err != nil {
			return nil, err
		}
	}
	return update, nil
}
