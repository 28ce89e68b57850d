package workload

import (
	"fmt"
	"math/rand/v2"
	"slices"

	"tailor/flow"
)

// A Scenario is a pattern of updates.
type Scenario struct {
	Name, Summary string

	fill        int     // the default percentage of slots in use
	modsPerSlot float64 // the default length; 0 if the length follows from the capacity
	priorities  Priorities
	needs       func(size) int // how many rules play takes from the pool
	play        func(*builder) error
}

// Scenarios lists them all. The first four are RuleTailor's (Zhao et al., section V).
var Scenarios = []Scenario{
	proportional("mix", "adds, modifies and deletes at 3:1:1, in random order",
		func(s size) (modifies, deletes int) { return s.mods / 5, s.mods / 5 }),
	proportional("migration", "as many deletes as adds of unrelated rules, in random order",
		func(s size) (modifies, deletes int) { return 0, s.mods / 2 }),
	{"transition", "each delete is followed by the add of a similar rule", 50, 0.5, ByLevel, resident, transition},
	proportional("traffic", "a chosen number of adds for each delete, in random order",
		func(s size) (modifies, deletes int) { return 0, s.mods / (s.ratio + 1) }),
	{"churn", "random deletes and adds in a nearly full table", 95, 4, AsGiven, withSpares, churn},
	{"blocks", "runs of neighbouring priorities leave and enter a nearly full table", 95, 2, AsGiven, withSpares, blocks},
	{"fill", "adds in random order, from half full to the last slot", 50, 0, AsGiven, func(s size) int { return s.capacity }, fill},
	loading("cold", "an empty table is loaded in random order", func([]*flow.Rule) {}),
	loading("descending", "an empty table is loaded, highest priority first", sortByPriority),
	loading("ascending", "an empty table is loaded, lowest priority first", func(rules []*flow.Rule) {
		sortByPriority(rules)
		slices.Reverse(rules)
	}),
}

func resident(s size) int   { return s.resident }
func withSpares(s size) int { return s.resident + (s.resident+3)/4 }

// A builder records what a scenario plays.
type builder struct {
	size
	rng         *rand.Rand
	pool        []*flow.Rule // in random order
	out         Workload
	count, peak int // rules in the table
}

func (b *builder) preload(rules []*flow.Rule) {
	b.out.Table = slices.Clone(rules)
	b.count, b.peak = len(rules), len(rules)
}

func (b *builder) send(command flow.Command, r *flow.Rule) {
	mod := flow.Mod{Command: command, Rule: *r}
	switch command {
	case flow.Add:
		b.count++
		b.peak = max(b.peak, b.count)
	case flow.DeleteStrict:
		b.count--
		mod.Rule = flow.Rule{Match: r.Match, Priority: r.Priority, Table: r.Table}
	default:
		for mod.Actions.Equal(r.Actions) {
			mod.Actions = randomActions(b.rng)
		}
	}
	b.out.Mods = append(b.out.Mods, mod)
}

// proportional makes a scenario of so many modifies and deletes, the rest being adds.
// As in the paper, no mod depends on another: each modify or delete has a preloaded
// rule to itself. The paper's modify changes a match; OpenFlow's changes the actions.
func proportional(name, summary string, split func(size) (modifies, deletes int)) Scenario {
	needs := func(s size) int {
		modifies, deletes := split(s)
		return s.resident + s.mods - modifies - deletes
	}
	play := func(b *builder) error {
		modifies, deletes := split(b.size)
		if modifies+deletes > b.resident {
			return b.tooFewTargets(modifies + deletes)
		}
		b.preload(b.pool[:b.resident])
		commands := slices.Concat(
			slices.Repeat([]flow.Command{flow.Add}, len(b.pool)-b.resident),
			slices.Repeat([]flow.Command{flow.ModifyStrict}, modifies),
			slices.Repeat([]flow.Command{flow.DeleteStrict}, deletes))
		shuffle(b.rng, commands)
		target, fresh := 0, b.resident
		for _, command := range commands {
			next := &target
			if command == flow.Add {
				next = &fresh
			}
			b.send(command, b.pool[*next])
			*next++
		}
		return nil
	}
	return Scenario{name, summary, 50, 0.5, ByLevel, needs, play}
}

func (b *builder) tooFewTargets(want int) error {
	return fmt.Errorf("%d mods need %d preloaded rules to change, and there are %d; raise the fill or lower the number of mods",
		b.mods, want, b.resident)
}

func transition(b *builder) error {
	if pairs := (b.mods + 1) / 2; pairs > b.resident {
		return b.tooFewTargets(pairs)
	}
	b.preload(b.pool)
	for i := range b.mods {
		if r := b.pool[i/2]; i%2 == 0 {
			b.send(flow.DeleteStrict, r)
		} else {
			b.send(flow.Add, similar(b.rng, r))
		}
	}
	return nil
}

func churn(b *builder) error {
	in, out := b.pool[:b.resident], b.pool[b.resident:]
	b.preload(in)
	for len(b.out.Mods) < b.mods {
		i, j := b.rng.IntN(len(in)), b.rng.IntN(len(out))
		b.send(flow.DeleteStrict, in[i])
		b.send(flow.Add, out[j])
		in[i], out[j] = out[j], in[i]
	}
	b.out.Mods = b.out.Mods[:b.mods]
	return nil
}

// blocks is churn in which the unit is a fortieth of the table, cut out by priority.
func blocks(b *builder) error {
	sortByPriority(b.pool)
	length := max(1, b.resident/40)
	whole := len(b.pool) - b.resident%length
	runs := slices.Collect(slices.Chunk(b.pool[:whole], length))
	runs = runs[:whole/length]
	shuffle(b.rng, runs)
	in, out := runs[:b.resident/length], runs[b.resident/length:]
	b.preload(append(slices.Concat(in...), b.pool[whole:]...))
	for len(b.out.Mods) < b.mods {
		i, j := b.rng.IntN(len(in)), b.rng.IntN(len(out))
		for _, r := range in[i] {
			b.send(flow.DeleteStrict, r)
		}
		for _, r := range out[j] {
			b.send(flow.Add, r)
		}
		in[i], out[j] = out[j], in[i]
	}
	b.out.Mods = b.out.Mods[:b.mods]
	return nil
}

func fill(b *builder) error {
	b.preload(b.pool[:b.resident])
	for _, r := range b.pool[b.resident:] {
		b.send(flow.Add, r)
	}
	return nil
}

// loading makes a scenario that adds rules to an empty table, as arrange orders them.
func loading(name, summary string, arrange func([]*flow.Rule)) Scenario {
	return Scenario{name, summary, 95, 0, AsGiven, resident, func(b *builder) error {
		arrange(b.pool)
		for _, r := range b.pool {
			b.send(flow.Add, r)
		}
		return nil
	}}
}
