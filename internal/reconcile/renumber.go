package reconcile

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"math"
	"slices"

	"tailor/flow"
	"tailor/internal/effects"
	"tailor/internal/fitness"
	"tailor/internal/numbering"
	"tailor/internal/pipeline"
	"tailor/profiles"
)

// renumbering says which tables have priorities of tailor's choosing.
type renumbering struct {
	renumbers bool // a table that comes into use is renumbered
	tables    map[uint8]*numbered
	// alone tables keep the controller's priorities, because those mean more there.
	alone effects.Tables
	// declined tables have them back until they are empty, each for its reason.
	declined map[uint8]string

	due effects.Tables // that have operations due

	examined bool
	fit      profiles.Priorities // that the switch takes
	unfit    string
	crowded  bool // placeholders have met a full table, and so are no longer used
}

// A numbered table has a numbering, which is derived from the records.
type numbered struct {
	*numbering.Table
	id    uint8
	stale bool // the switch has refused something that the numbering counts on

	shape        flow.Match // of its placeholders
	hasShape     bool
	shapeless    bool // it takes none
	placeholders map[uint16]bool
	due          []numbering.Op // on placeholders, to follow the removal of a rule
}

// An Examiner asks a switch, with rules that no packet matches, what renumbering needs to know.
type Examiner interface {
	Probe(ctx context.Context, table uint8, known profiles.Priorities) (fitness.Report, error)
	FindShape(ctx context.Context, table uint8) (flow.Match, bool, error)
}

func newRenumbering(c pipeline.Config, o Options) renumbering {
	r := renumbering{renumbers: c.Renumber, tables: map[uint8]*numbered{}, declined: map[uint8]string{}, fit: c.Profile.Priorities}
	r.examined = o.Examiner == nil || o.Fit != nil
	r.fit.Max = cmp.Or(r.fit.Max, math.MaxUint16)
	if o.Fit != nil {
		r.fit = profiles.Priorities{Min: max(r.fit.Min, o.Fit.Min), Max: min(r.fit.Max, o.Fit.Max)}
	}
	return r
}

func (r *renumbering) takes(priority uint16) bool {
	return priority >= r.fit.Min && priority <= r.fit.Max
}

// all returns the numbered tables in order.
func (r *renumbering) all() []*numbered {
	if len(r.tables) == 0 {
		return nil
	}
	return slices.SortedFunc(maps.Values(r.tables), func(a, b *numbered) int { return int(a.id) - int(b.id) })
}

func (r *renumbering) mayRenumber(table uint8) bool {
	return r.renumbers && !r.alone.Has(table) && r.declined[table] == ""
}

// needsOwnPriorities returns the tables in which a rule makes priorities mean more than an order.
// The clauses of a conjunction are tied by theirs, and a learn action names one.
func needsOwnPriorities(r *flow.Rule) (tables effects.Tables) {
	learned := effects.LearnedTables(r)
	if len(learned) > 0 || effects.Conjoins(r) {
		learned = append(learned, r.Table)
	}
	for _, table := range learned {
		if table != flow.AllTables {
			tables.Add(table)
		}
	}
	return tables
}

// open readies a table that is about to get rules.
func (s *Switch) open(ctx context.Context, table uint8) error {
	if s.table.Occupancy(table) == 0 {
		delete(s.declined, table)
	}
	if s.mayRenumber(table) && !s.examined {
		if err := s.examine(ctx, table); err != nil {
			return err
		}
	}
	if !s.mayRenumber(table) {
		return nil
	}
	t := s.tables[table]
	if t == nil {
		t = s.newNumbered(table)
	}
	if err := s.findShape(ctx, t); err != nil {
		return err
	}
	return s.renumberAfresh(ctx, table)
}

func (s *Switch) newNumbered(table uint8) *numbered {
	s.tables[table] = &numbered{id: table, stale: true, placeholders: map[uint16]bool{}}
	return s.tables[table]
}

// examine finds out whether the switch can be renumbered at all.
func (s *Switch) examine(ctx context.Context, table uint8) error {
	report, err := s.options.Examiner.Probe(ctx, table, s.fit)
	switch {
	case err != nil:
		return err
	case report.Unknown:
		return s.decline(ctx, table, "it has no room for the rules that test the switch")
	case report.Unfit != "" && !report.HasShape:
		return s.decline(ctx, table, report.Unfit)
	case report.Unfit != "":
		s.unfit, s.renumbers, s.result.Unrecorded = report.Unfit, false, true
		s.result.Declines++
		return s.releaseAll(ctx)
	}
	s.examined, s.fit, s.result.Unrecorded = true, profiles.Priorities{Min: report.Min, Max: report.Max}, true
	for _, t := range s.tables {
		t.stale = true
	}
	return nil
}

// newNumbering gives a table a numbering that has only its placeholders.
func (s *Switch) newNumbering(t *numbered) {
	t.Table = numbering.New(numbering.Config{
		Table: t.id, Profile: s.config.Profile.ForTable(t.id), Capacity: s.Limit(t.id),
		Min: s.fit.Min, Max: s.fit.Max, NoPlaceholders: t.shapeless || s.crowded,
	})
	t.stale, t.due = false, nil
	for _, priority := range slices.Sorted(maps.Keys(t.placeholders)) {
		t.Adopt(nil, priority)
	}
}

// rulesOf returns the rules of one table.
func (s *Switch) rulesOf(table uint8) []*flow.Rule {
	rules := make([]*flow.Rule, 0, s.table.Occupancy(table))
	for r := range s.table.All() {
		if r.Table == table {
			rules = append(rules, r)
		}
	}
	return rules
}

// adoptRecords enters rules in their table's new numbering, and reports whether all are in order.
func (s *Switch) adoptRecords(t *numbered, rules []*flow.Rule) bool {
	for _, rule := range rules {
		r := s.record(rule)
		r.entry = t.Adopt(rule, r.Priority)
		if r.entry == nil {
			return false
		}
		s.store(r)
	}
	return true
}

const outOfOrder = "rules that overlap are out of order on the switch"

// renumberAfresh derives a stale numbering from the records again.
func (s *Switch) renumberAfresh(ctx context.Context, table uint8) error {
	t := s.tables[table]
	if t == nil || !t.stale {
		return nil
	}
	if err := s.flush(ctx); err != nil {
		return err
	}
	s.newNumbering(t)
	if s.adoptRecords(t, s.rulesOf(table)) {
		return nil
	}
	return s.decline(ctx, table, outOfOrder)
}

// catchUp sends all that waits, and leaves no numbering stale.
func (s *Switch) catchUp(ctx context.Context) error {
	s.queueDue()
	if err := s.flush(ctx); err != nil {
		return err
	}
	for _, t := range s.all() {
		if err := s.renumberAfresh(ctx, t.id); err != nil {
			return err
		}
	}
	return nil
}

// unnumber takes a rule out of its table's numbering.
func (s *Switch) unnumber(r *Record) {
	t := s.tables[r.Rule.Table]
	if t == nil || t.stale || r.entry == nil {
		return
	}
	t.due = append(t.due, t.Remove(r.entry)...)
	s.due.Add(t.id)
	s.onRefusal(func() { t.stale = true })
}

// warnings says where renumbering is not doing what was asked of it.
func (r *renumbering) warnings() (all []string) {
	if r.unfit != "" {
		all = append(all, "the switch is not renumbered, and has the controller's priorities: "+r.unfit)
	}
	for _, table := range slices.Sorted(maps.Keys(r.declined)) {
		all = append(all, fmt.Sprintf("table %d has the controller's priorities: %s", table, r.declined[table]))
	}
	if r.crowded {
		all = append(all, "placeholders are no longer used, since a table was full sooner than its capacity says: correct that")
	}
	for _, t := range r.all() {
		switch {
		case t.shapeless:
			all = append(all, fmt.Sprintf("table %d accepts no placeholder, so its adds may move more entries", t.id))
		case !r.renumbers:
			all = append(all, fmt.Sprintf("table %d keeps some of tailor's priorities, since a rule needs a free slot to move", t.id))
		}
	}
	return all
}
