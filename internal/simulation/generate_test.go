package simulation

import (
	"cmp"
	"math/rand/v2"
	"slices"

	"tailor/flow"
)

const rounds = 40

// A generator writes a random scenario. Each has only some of the features, so
// that the simple mixtures are tried as often as the wild ones.
type generator struct {
	*rand.Rand
	scenario
	features map[string]bool
	tables   [2]int
	size     int    // about how many rules to keep
	expected oracle // roughly what the switch will hold: it knows of no timeouts or faults
	cookies  int
}

// chances has each feature's share of the scenarios.
var chances = []struct {
	feature string
	share   float64
}{
	{"only-tangles", .12}, {"wide", .5}, {"alike", .25}, {"limits", .3}, {"reorders", .5}, {"flaws", .08}, {"cookies", .6}, {"bundles", .3}, {"removals", .3}, {"timeouts", .3},
	{"flags", .25}, {"refusals", .2}, {"groups", .12}, {"conjunctions", .08}, {"ties", .1}, {"traffic", .5},
	{"faults", .5}, {"lag", .5}, {"restarts", .2}, {"reboots", .1}, {"releases", .08},
}

// In the mode unbatched, tailor passes each mod on as it comes. That tests the simulation itself.
var modes = []string{"plain", "exclusive", "renumber", "unbatched"}

// generate returns a seed's scenario. A mode that is not empty is kept throughout, and the features in without are left out.
func generate(seed uint64, mode string, without []string) *scenario {
	g := &generator{Rand: rand.New(rand.NewPCG(seed, 0)), features: map[string]bool{}}
	for _, c := range chances {
		g.features[c.feature] = g.chance(c.share) && !slices.Contains(without, c.feature)
	}
	onlyTangles := g.features["only-tangles"]
	if onlyTangles {
		g.features, mode = map[string]bool{"wide": true}, cmp.Or(mode, "renumber")
	}
	g.tables, g.size = pick(g, [2]int{0, 1}, [2]int{60, 0}, [2]int{3, 60}), pick(g, 4, 8, 16, 40)
	g.chooseHardware()
	g.options, g.expected.limit = g.chooseOptions(mode), g.hardware.limit
	g.steps = make([]step, 0, 16*rounds)
	if onlyTangles {
		for range 3 * rounds {
			g.tangle()
		}
		return &g.scenario
	}
	if g.features["lag"] {
		g.emit(step{verb: lag, n: pick(g, 1, 2, 5)})
	}
	for range rounds {
		if g.sometimes("timeouts", .04) && !g.hardware.looseDelete {
			g.seesaw()
		}
		if g.sometimes("wide", .15) && !g.hardware.looseDelete {
			g.tangle()
		} else {
			g.round()
		}
		g.interlude(mode)
	}
	return &g.scenario
}

func pick[T any](g *generator, choices ...T) T { return choices[g.IntN(len(choices))] }

func (g *generator) chance(share float64) bool { return g.Float64() < share }

// sometimes is chance for a scenario that has the feature.
func (g *generator) sometimes(feature string, share float64) bool {
	return g.chance(share) && g.features[feature]
}

func (g *generator) chooseHardware() {
	h := &g.hardware
	if g.features["limits"] {
		h.limit = max(3, g.size*pick(g, 2, 3, 4)/4)
	}
	if g.features["reorders"] {
		h.reorders = 1 + g.IntN(99)
	}
	if g.features["flaws"] {
		flaw := g.IntN(3)
		h.looseDelete, h.noPlaceholders = flaw == 0, flaw == 1
		if flaw == 2 {
			h.maxPriority = 4095
		}
	}
}

func (g *generator) chooseOptions(mode string) options {
	drawn := pick(g, "plain", "exclusive", "renumber", "renumber")
	if mode == "" {
		mode = drawn
	}
	o := options{
		exclusive: mode == "exclusive", renumber: mode == "renumber", mergeBarriers: g.chance(.6),
		batch: pick(g, 0, 0, 0, 0, 1, 2, 7), driver: g.IntN(len(drivers)), order: g.IntN(len(orders)), capacity: pick(g, 0, 64, 128),
	}
	if mode == "unbatched" {
		o.batch = 1
	}
	if limit := g.hardware.limit; limit != 0 {
		o.capacity = pick(g, limit, limit, limit, 0, 0, 2*limit, limit-1)
	}
	return o
}

func (g *generator) emit(s step) {
	g.steps = append(g.steps, s)
	switch {
	case s.verb.isMod():
		g.expected.run(&s, interval{}, noError)
	case s.verb == addGroup || s.verb == deleteGroup:
		g.expected.runGroupMod(&s, epoch)
	}
	g.expected.removed = g.expected.removed[:0]
}

// round is one burst of the controller.
func (g *generator) round() {
	reloads := len(g.expected.rules) > 1 && !g.hardware.looseDelete && g.chance(.2)
	changes := pick(g, 1, 1, 3, 5, 8, 25)
	if reloads && g.chance(.9) {
		g.emit(step{verb: await})
	}
	if g.sometimes("faults", .15) {
		g.emit(step{verb: pick(g, cut, cut, kill), n: g.IntN(3 + min(changes, 12))})
	}
	bundled := g.sometimes("bundles", .4)
	if bundled {
		g.emit(step{verb: bundle})
	}
	interruptions := pick(g, 0, 0, .05, .3)
	interrupt := func() {
		if !bundled && g.chance(interruptions) {
			g.interrupt()
		}
	}
	if reloads {
		g.reload(interrupt)
	} else {
		for range changes {
			g.change(bundled)
			interrupt()
		}
	}
	if bundled {
		g.emit(step{verb: commit})
	}
	if g.chance(.6) {
		g.emit(step{verb: barrier})
	}
	g.emit(step{verb: pick(g, await, await, await, send)})
}

// tangle is one batch that upsets the order of a few rules: some change their priorities, while others come and go.
func (g *generator) tangle() {
	table := g.tables[0]
	fresh := func() step {
		return step{verb: add, mod: mod{table: table, priority: 1 + g.IntN(400), match: g.region(), action: output1}}
	}
	if g.expected.occupancy(table) > 4 {
		g.emit(step{verb: deleteAll, mod: mod{table: table}})
		g.emit(step{verb: barrier})
		g.emit(step{verb: await})
	}
	for range pick(g, 3, 4) - g.expected.occupancy(table) {
		g.emit(step{verb: add, mod: g.untie(fresh().mod)})
	}
	g.emit(step{verb: await})
	batch := []step{fresh(), fresh()}
	for _, r := range g.expected.rules {
		if r.table != table || g.chance(.55) {
			continue
		}
		batch = append(batch, step{verb: deleteStrict, mod: r.key()})
		if g.chance(.75) {
			moved := r.mod
			moved.priority = 1 + g.IntN(400)
			batch = append(batch, step{verb: add, mod: moved})
		}
	}
	g.Shuffle(len(batch), func(i, j int) { batch[i], batch[j] = batch[j], batch[i] })
	for _, s := range batch {
		if s.verb == add {
			s.mod = g.untie(s.mod)
		}
		g.emit(s)
	}
	g.emit(step{verb: await})
}

// seesaw makes a rule move again and again while its hard timeout runs. It lies between
// two chains of rules, and a catch-all comes and goes, below it and above it in turn.
func (g *generator) seesaw() {
	table := g.table()
	g.emit(step{verb: deleteAll, mod: mod{table: table}})
	for i := range 1 + g.IntN(4) {
		g.emit(step{verb: add, mod: mod{table: table, priority: 100 + i, match: regionOf(3, 2), action: output1}})
		g.emit(step{verb: add, mod: mod{table: table, priority: 900 + i, match: regionOf(3, 3), action: output2}})
	}
	g.emit(step{verb: await})
	g.cookies++
	g.emit(step{verb: add, mod: mod{table: table, priority: 500, match: regionOf(2, 1), cookie: g.cookies, hard: pick(g, 1, 2)}})
	g.emit(step{verb: await})
	ms := pick(g, 300, 450, 700)
	for i := range 10 {
		catchAll := mod{table: table, priority: 400 + 200*(i%2), match: regionOf(1, 1), action: output3}
		g.emit(step{verb: add, mod: catchAll})
		g.emit(step{verb: await})
		g.emit(step{verb: deleteStrict, mod: catchAll.key()})
		g.emit(step{verb: pause, ms: ms})
	}
}

// interrupt is what comes between two mods.
func (g *generator) interrupt() {
	switch x := g.Float64(); {
	case x < .35:
		g.emit(step{verb: send})
	case x < .65:
		g.emit(step{verb: barrier})
	case x < .85:
		g.emit(step{verb: pause, ms: pick(g, 1, 1, 5, 20, 20, 100, 230, 1500)})
	case x < .97:
		g.emit(step{verb: pick(g, packetOut, describe, checkpoint)})
	default:
		g.request()
	}
}

// interlude is what comes between two rounds.
func (g *generator) interlude(mode string) {
	if g.sometimes("traffic", .4) {
		g.emit(step{verb: traffic, mod: mod{table: g.table(), match: pick(g, everything, g.region())}})
	}
	if g.chance(.25) || g.sometimes("timeouts", .4) {
		g.emit(step{verb: pause, ms: pick(g, 1, 50, 300, 400, 400, 1000, 2500, 6000)})
	}
	if g.chance(.2) {
		g.request()
	}
	if g.chance(.06) {
		g.emit(step{verb: checkpoint})
	}
	if g.sometimes("groups", .25) {
		g.emit(step{verb: pick(g, addGroup, addGroup, addGroup, deleteGroup), n: pick(g, 1, 2)})
	}
	switch {
	case g.sometimes("restarts", .08):
		g.emit(step{verb: restart, options: new(pick(g, g.options, g.chooseOptions(mode))), ms: pick(g, 0, 100, 3000)})
	case g.sometimes("reboots", .05):
		g.emit(step{verb: reboot})
	case g.sometimes("releases", .04):
		g.emit(step{verb: release})
	}
}

func (g *generator) request() {
	s := step{verb: pick(g, flowStats, flowStats, flowStats, aggregateStats, tableStats)}
	if s.verb != tableStats {
		s.mod = pick(g, mod{table: flow.AllTables}, mod{table: flow.AllTables}, mod{table: g.table(), match: g.region()})
	}
	g.emit(s)
}

func (g *generator) table() int { return g.tables[pick(g, 0, 0, 0, 0, 1)] }

func (g *generator) region() region {
	some := func() prefix {
		length := pick(g, 0, 1, 1, 2, 2, 3, 4)
		if g.features["wide"] {
			length = pick(g, 0, 0, 1, 1, 1, 2)
		}
		return prefix(1<<length | g.IntN(1<<length))
	}
	return regionOf(some(), some())
}

func (g *generator) highest() int {
	if g.hardware.maxPriority != 0 {
		return g.hardware.maxPriority
	}
	return 65535
}

func (g *generator) priority() int {
	if g.chance(.04) {
		return pick(g, 0, g.highest())
	}
	return 1 + g.IntN(pick(g, 30, 300, 300, g.highest()-1))
}

// untie gives a rule a priority at which it overlaps no other, since the winner of a tie is undefined.
func (g *generator) untie(m mod) mod {
	for !m.checkOverlap && g.expected.ties(&m) && !g.features["ties"] {
		m.priority = g.priority()
	}
	return m
}

func (g *generator) action(bundled bool) action {
	switch {
	case g.sometimes("refusals", .05):
		if bundled {
			return badQueue
		}
		return pick(g, badQueue, badPort)
	case g.sometimes("groups", .2):
		return pick(g, group1, group2)
	case g.sometimes("conjunctions", .04):
		return pick(g, clause1, clause2)
	}
	if g.features["alike"] {
		return output1
	}
	return pick(g, drop, output1, output2, output3)
}

// dress gives a key the rest of a rule.
func (g *generator) dress(key mod, bundled bool) mod {
	m := key
	m.action, m.sendFlowRemoved = g.action(bundled), g.sometimes("removals", .3)
	m.checkOverlap, m.resetCounts = g.sometimes("flags", .15), g.sometimes("flags", .15)
	if g.sometimes("timeouts", .25) {
		m.hard, m.idle = pick(g, 0, 2, 3, 10, 600), pick(g, 0, 0, 0, 2, 5, 600)
	}
	if (g.features["cookies"] && !g.features["alike"]) || m.timed() {
		g.cookies++
		m.cookie = g.cookies
	}
	return m
}

func (m *mod) key() mod { return mod{table: m.table, priority: m.priority, match: m.match} }

func (g *generator) addRule(bundled bool) {
	key := mod{table: g.table(), priority: g.priority(), match: g.region()}
	if rules := g.expected.rules; len(rules) > 0 && g.chance(.25) {
		key.match = pick(g, rules...).match
	} else if len(rules) > 0 && g.chance(.1) {
		key.priority = pick(g, rules...).priority
	} else if g.chance(.02) {
		key.match = everything
	}
	g.emit(step{verb: add, mod: g.untie(g.dress(key, bundled))})
}

// change is one mod, or a delete and an add, perhaps with others between, that change a rule's priority.
func (g *generator) change(bundled bool) {
	rules, x := g.expected.rules, g.Float64()
	grows := len(rules) < g.size && x < .5
	// A controller of a switch that deletes loosely never notices, as long as it only adds.
	if len(rules) == 0 || grows || g.hardware.looseDelete || x < .08 {
		g.addRule(bundled)
		return
	}
	old := pick(g, rules...).mod
	target := old.key()
	switch x = g.Float64(); {
	case len(rules) > 2*g.size:
		g.emit(step{verb: deleteStrict, mod: target})
	case x < .3 || g.sometimes("wide", .25):
		g.emit(step{verb: deleteStrict, mod: target})
		old.priority = pick(g, g.priority(), g.priority(), g.priority(), old.priority)
		for g.chance(.25) {
			g.addRule(bundled)
		}
		g.emit(step{verb: add, mod: g.untie(old)})
	case x < .68:
		g.emit(step{verb: deleteStrict, mod: target})
	case x < .76:
		target.action, target.resetCounts = g.action(bundled), g.sometimes("flags", .3)
		g.emit(step{verb: modifyStrict, mod: target})
	case x < .86:
		g.emit(step{verb: add, mod: pick(g, old, g.dress(target, bundled))})
	case x < .91:
		g.emit(step{verb: modify, mod: g.filter(mod{table: old.table, match: g.region(), action: g.action(bundled)})})
	case x < .94:
		target.outPort = pick(g, 0, 1, 2)
		g.emit(step{verb: deleteStrict, mod: g.filter(target)})
	default:
		wide := mod{table: pick(g, old.table, flow.AllTables), match: pick(g, old.match, g.region()), outPort: pick(g, 0, 0, 1, 2)}
		g.emit(step{verb: deleteAll, mod: g.filter(wide)})
	}
}

func (g *generator) filter(m mod) mod {
	if g.sometimes("cookies", .4) {
		m.cookie, m.cookieMask = g.IntN(4), 3
	}
	return m
}

// reload wipes the policy and sends it again: as it was, or shifted and edited.
func (g *generator) reload(interrupt func()) {
	wipe := step{verb: deleteAll, mod: mod{table: pick(g, flow.AllTables, flow.AllTables, g.table())}}
	var policy []mod
	for _, r := range g.expected.rules {
		if wipe.selects(r) {
			policy = append(policy, r.mod)
		}
	}
	if g.chance(.6) {
		g.Shuffle(len(policy), func(i, j int) { policy[i], policy[j] = policy[j], policy[i] })
	}
	shift, above, edits := pick(g, 0, 0, 1, 1, 7, -1), pick(g, 1, 20, 150), pick(g, 0, .05, .2)
	g.emit(wipe)
	for _, m := range policy {
		interrupt()
		if m.priority > above && m.priority < g.highest()-7 {
			m.priority += shift
		}
		if g.chance(edits) {
			m.priority = g.priority()
		}
		if g.chance(edits) {
			m.action = pick(g, output4, g.action(true))
		}
		if g.chance(edits) {
			g.addRule(true)
		}
		if !g.chance(edits) {
			g.emit(step{verb: add, mod: g.untie(m)})
		}
	}
}
