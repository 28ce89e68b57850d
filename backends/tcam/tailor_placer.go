package tcam

import (
	"slices"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/placer"
	"tailor/profiles"
)

func init() { placer.New = func() placer.Placer { return new(adviser) } }

// An adviser is the placement as a [placer.Placer]. It drafts an add and takes the draft back.
type adviser struct {
	*tailor
	// expected are the rules that are announced and yet to come. The homes count them already.
	expected map[flow.Key]request
}

// rulesPerHole is how many rules of a sorted load lie between the free slots that it leaves behind.
// On a stock switch, it takes a delete and an add for each rule to spread a table afterwards.
const rulesPerHole = 24

func (a *adviser) Resize(slots int) {
	var was burst
	if a.tailor != nil {
		was = a.homes.burst
	}
	a.tailor = newTable(0, slots, 1, &meter{profile: profiles.Default()}, newTailor).placer.(*tailor)
	a.batch, a.homes.burst, a.homes.rulesPerHole = new(batch), was, rulesPerHole
	a.overlaps()
	for key, q := range a.expected {
		a.homes.count.Add(key.Priority, 1)
		a.homes.demand.Add(key.Priority, q.weight)
		a.expected[key] = request{q.rule, -1, q.weight} // its seat was among the old slots
	}
}

func (a *adviser) Put(slot int, r *flow.Rule) {
	a.forget(r)
	a.occupy(slot, r)
	a.adopt(slot)
}

func (a *adviser) Move(from, to int) {
	a.occupy(to, a.vacate(from))
	a.weight[to] = a.weight[from]
}

func (a *adviser) Clear(slot int)                { a.remove(slot) }
func (a *adviser) Slot(r *flow.Rule) (int, bool) { return a.lookUp(r) }
func (a *adviser) Home(priority uint16) int      { return a.homes.of(priority) }
func (a *adviser) Loading() bool                 { return a.homes.burst.isSorted() && a.homes.loading() }

// follow takes note of the order of adds. Rules of one priority count as falling, since
// a stock switch adds those most cheaply at its free end.
func (a *adviser) follow(adds []backends.Step) {
	b := &a.homes.burst
	onePriority := b.dir == 0 && b.rules >= minBurst && b.last.lo == b.last.hi
	if onePriority {
		b.dir = downward
	}
	b.follow(adds)
}

// forget ends the wait for a rule, if it is expected.
func (a *adviser) forget(r *flow.Rule) {
	if q, ok := a.expected[r.Key()]; ok {
		a.homes.leave(r.Priority, q.weight)
		delete(a.expected, r.Key())
	}
}

func (a *adviser) Expect(rules []*flow.Rule) {
	for _, q := range a.expected {
		a.forget(q.rule)
	}
	rules = slices.Clone(rules[:min(len(rules), a.size()-a.count)])
	if len(rules) == 0 {
		return
	}
	if a.count == 0 {
		a.homes.burst = burst{}
	}
	adds := make([]backends.Step, len(rules))
	for i, r := range rules {
		adds[i].New = r
	}
	a.follow(adds)
	byPriority(rules)
	a.homes.enter(rules)
	a.expected = make(map[flow.Key]request, len(rules))
	if a.count == 0 {
		a.layOut(rules, func(slot int, r *flow.Rule, weight int) { a.expected[r.Key()] = request{r, slot, weight} })
		return
	}
	for i, s := range a.seat(rules) {
		a.expected[rules[i].Key()] = request{rule: rules[i], home: s.slot}
	}
}

func (a *adviser) Plan(r *flow.Rule) []placer.Step {
	q, isExpected := a.expected[r.Key()]
	if !isExpected {
		a.Expect(nil)
		a.follow([]backends.Step{{New: r}})
		a.homes.count.Add(r.Priority, 1)
		a.expected = map[flow.Key]request{r.Key(): {rule: r}}
	}
	if alone := len(a.expected) == 1; alone || q.home < 0 {
		q.home = a.homes.of(r.Priority)
	}
	a.homes.demand.Add(r.Priority, -a.place(r, q.home))
	var steps []placer.Step
	for _, move := range a.netMoves() {
		steps = append(steps, placer.Step{Rule: move.rule, To: move.to})
	}
	steps = append(steps, placer.Step{Rule: r, To: a.slotOf(r)})
	a.rollback(0)
	return steps
}

func (a *adviser) Respread(loading bool) []placer.Step {
	a.Expect(nil)
	if was := a.homes.burst; !loading {
		a.homes.burst = burst{}
		defer func() { a.homes.burst = was }()
	}
	var steps []placer.Step
	for _, h := range a.homecomings(true) {
		steps = append(steps, placer.Step{Rule: h.rule, To: h.slot})
	}
	return steps
}

func (a *adviser) Toward(s placer.Step) (int, bool) {
	_, to, ok := a.wayHome(homecoming{s.Rule, s.To})
	return to, ok
}
