package measure

import (
	"context"
	"math"
	"slices"
	"time"

	"tailor/flow"
	"tailor/profiles"
)

const largestBurst = 256

// A round runs each of these groups. The series of one group keep in step, so
// that they can be compared size by size.
var groups = [][]series{
	{{order: same}},
	{{order: same, wide: true}},
	{{order: profiles.Ascending}, {order: profiles.Descending}},
}

var (
	everyOperation = []operation{add, modify, overwrite, remove}
	addAndRemove   = []operation{add, remove}
)

// timeBursts is the experiment of RuleTailor's section III: every operation in
// every order, and with more and fewer fields. Repeats go in separate rounds, so
// that a passing disturbance cannot spoil all those of one burst.
func (s *survey) timeBursts(ctx context.Context) error {
	deadline := time.Now().Add(s.budget.bursts)
	for round := 0; round < s.budget.rounds && time.Now().Before(deadline); round++ {
		for i, group := range groups {
			s.progress("timing bursts in each order")
			largest, err := s.grow(ctx, group, 1+round%3)
			if err == nil && i == 0 {
				err = s.timeOtherMessages(ctx, min(largest, s.room()))
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// grow doubles the bursts of a group until they take their share of time, and
// returns the last size.
func (s *survey) grow(ctx context.Context, group []series, size int) (int, error) {
	if group[0].wide && s.noWide {
		return 0, nil
	}
	ops := everyOperation
	if group[0].wide {
		ops = addAndRemove // only an add writes the fields, and their cost is small beside its noise
	}
	for ; ; size *= 2 {
		var slowest time.Duration
		for _, series := range group {
			took, err := s.timeAddToRemove(ctx, series, size, ops)
			if series.wide && refused(err) {
				s.noWide = true
				s.warn("The switch refused rules with many fields (%v), so the cost of a field is unknown.", err)
				return 0, s.withdraw(ctx)
			}
			if err != nil {
				return 0, err
			}
			slowest = max(slowest, took)
		}
		if slowest > s.budget.cycle/2 || 2*size > min(largestBurst, s.room()) {
			return size, nil
		}
	}
}

// room is the number of probe rules that may still be added.
func (s *survey) room() int {
	room := s.MaxRules - s.ballast
	if s.capacity > 0 {
		room = min(room, s.capacity-s.table.entries())
	}
	return room
}

// newRules returns the rules for a burst, in the order of sending.
func (s *survey) newRules(of series, n int) []flow.Rule {
	match, offset := s.form, 0
	if of.wide {
		match = wide
	}
	offset += map[place]int{above: +1, below: -1}[of.place]
	rules := make([]flow.Rule, n)
	for i := range rules {
		if of.order != same {
			offset++
		}
		rules[i] = probeRule(s.Table, s.priority(offset), narrowed(match, s.ballast+i))
	}
	if of.order == profiles.Descending {
		slices.Reverse(rules)
	}
	return rules
}

// timeAddToRemove makes up to size rules, times one burst of each operation on them, and returns
// how long all that took. The operations start with an add and end with a remove, so the
// table is left as it was. If the rules do not fit, it ends early without an error.
func (s *survey) timeAddToRemove(ctx context.Context, of series, size int, ops []operation) (time.Duration, error) {
	size = min(size, s.room())
	if size < 1 {
		return 0, nil
	}
	rules, start := s.newRules(of, size), time.Now()
	for _, op := range ops {
		of.op = op
		timed, err := s.burst(ctx, of, rules, false)
		if err != nil {
			took := time.Since(start)
			return took, s.abandon(ctx, of, size, err)
		}
		s.samples = append(s.samples, timed)
	}
	return time.Since(start), nil
}

// abandon cleans up after a burst of the given size that a full table has refused, so that
// the survey can go on. It returns any other error of a burst.
func (s *survey) abandon(ctx context.Context, of series, size int, err error) error {
	// A wide rule may take two slots, so only narrow ones show how many the table has.
	showsCapacity := of.op == add && !of.wide
	fewerMayFit := size > 1
	switch {
	case tableFull(err) && showsCapacity:
		return s.foundFull(ctx)
	case tableFull(err) && fewerMayFit:
		return s.withdraw(ctx)
	}
	return err
}

// burst times one operation on each of the rules.
func (s *survey) burst(ctx context.Context, of series, rules []flow.Rule, bundled bool) (sample, error) {
	b := s.newBatch(sample{series: of, rules: len(rules), occupancy: s.table.entries()})
	if of.op != add {
		b.occupancy -= len(rules)
	}
	s.includeAll(&b, of.op, rules)
	return s.send(ctx, b, bundled)
}

// includeAll deletes rules of one priority last first. A switch that keeps its
// table packed would otherwise shift their equals, which the model leaves out.
func (s *survey) includeAll(b *batch, op operation, rules []flow.Rule) {
	each := slices.All(rules)
	if op == remove && b.order == same {
		each = slices.Backward(rules)
	}
	for _, r := range each {
		s.include(b, op, r)
	}
}

// A batch is a sample that has yet to be timed, and its mods.
type batch struct {
	sample
	mods []flow.Mod
}

// newBatch begins by deleting the last batch's marker, if there is one, while
// that is still the newest rule and so shifts no other.
func (s *survey) newBatch(of sample) batch {
	b := batch{sample: of}
	if s.marker != nil {
		s.include(&b, remove, *s.marker)
		s.marker = nil
	}
	return b
}

// include appends a mod to b, and counts on the switch to accept it.
func (s *survey) include(b *batch, op operation, r flow.Rule) {
	m := modFor(op, r)
	if op == modify && s.hasNoController {
		m.Actions = normal
	}
	b.mods = append(b.mods, m)
	b.steps = append(b.steps, step{op, s.position(op, r), countFields(r.Match)})
}

// send times a batch until the switch has carried it out.
func (s *survey) send(ctx context.Context, b batch, bundled bool) (sample, error) {
	if s.barriersLie {
		answered, t, err := s.confirm(ctx, &b, bundled)
		b.ms = milliseconds(answered + t.back)
		return b.sample, err
	}
	took, err := s.link.apply(ctx, b.mods, bundled)
	b.ms = milliseconds(took)
	return b.sample, err
}

// timeOtherMessages times barriers, bundles of the given size, and wildcard deletes.
func (s *survey) timeOtherMessages(ctx context.Context, size int) error {
	const repeats, wildcardSize = 3, 16
	for range repeats {
		took, err := s.link.apply(ctx, nil, false)
		if err != nil {
			return err
		}
		s.barriers = append(s.barriers, milliseconds(took))
		if err := s.timeBundle(ctx, size); err != nil {
			return err
		}
	}
	return s.timeWildcard(ctx, min(size, wildcardSize))
}

func (s *survey) timeBundle(ctx context.Context, size int) error {
	if s.noBundles || size < 1 {
		return nil
	}
	rules := s.newRules(series{order: same}, size)
	added, err := s.burst(ctx, series{op: add, order: same}, rules, true)
	if refused(err) {
		s.noBundles = true
		return s.withdraw(ctx)
	}
	if err != nil {
		return err
	}
	removed, err := s.burst(ctx, series{op: remove, order: same}, rules, false)
	s.bundles, s.samples = append(s.bundles, added), append(s.samples, removed)
	return err
}

func (s *survey) timeWildcard(ctx context.Context, size int) error {
	if size < 1 || s.form != narrow { // the table may lack the masks of another form
		return nil
	}
	if _, err := s.burst(ctx, series{op: add, order: same}, s.newRules(series{order: same}, size), false); err != nil {
		return err
	}
	all := modFor(remove, probeRule(s.Table, s.middle(), narrow))
	all.Command = flow.Delete
	if !s.link.legacy() {
		all.CookieMask = math.MaxUint64
	}
	b := s.newBatch(sample{rules: size})
	b.mods = append(b.mods, all)
	s.table[s.middle()] -= size
	s.forgetSlots(all.Reaches)
	removed, err := s.send(ctx, b, false)
	s.wildcards = append(s.wildcards, removed)
	return err
}
