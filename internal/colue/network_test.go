package colue

import (
	"encoding/binary"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"tailor/flow"
	"tailor/internal/must"
)

func parseMods(text string) (mods []flow.Mod) {
	for line := range strings.Lines(strings.TrimSpace(text)) {
		mods = append(mods, must.Get(flow.ParseMod(strings.TrimSpace(line))))
	}
	return mods
}

func parseTopology(text string) *Topology { return must.Get(ParseTopology("net.yaml", []byte(text))) }

func adds(rules []*flow.Rule) (mods []flow.Mod) {
	for _, r := range rules {
		mods = append(mods, flow.Mod{Rule: *r})
	}
	return mods
}

func place(tb testing.TB, mods []flow.Mod, t *Topology, v Variant) *Placement {
	tb.Helper()
	o := Defaults()
	o.Variant = v
	p, err := New(must.Get(NewPolicy(mods)), t, o)
	if err != nil {
		tb.Fatal(err)
	}
	return p
}

// randomActions drops the packet or sends it to one of the hosts' ports.
func randomActions(rng *rand.Rand) flow.Actions {
	if port := rng.IntN(4); port > 0 {
		return must.Get(flow.ParseActions(fmt.Sprint("output:", port)))
	}
	return flow.Actions{}
}

// hostPort is where probes enter.
const hostPort = 9

// A probe is a packet at an ingress.
type probe struct {
	ingress string
	packet  flow.Match
}

func (pr probe) String() string { return pr.packet.String() + " at " + pr.ingress }

// randomProbe returns a packet of the path, if it can one that also matches a
// rule or two.
func randomProbe(rng *rand.Rand, path Path, rules []*flow.Rule) probe {
	m := path.Match
	for try, hits := 0, 0; try < 100 && hits < 2 && len(rules) > 0; try++ {
		if both, ok := m.Intersect(&rules[rng.IntN(len(rules))].Match); ok {
			m, hits = both, hits+1
		}
	}
	fill := func(name string, with ...byte) {
		f := flow.FieldByName(name)
		value, mask := m.Get(f)
		if value != nil && mask == nil {
			return
		}
		for i := range f.Size() - len(with) {
			with = append(with, byte(rng.Uint32()))
			if value != nil {
				with[i] = with[i]&^mask[i] | value[i]
			}
		}
		m = m.With(f, with, nil)
	}
	fill("in_port_oxm", 0, 0, 0, hostPort)
	fill("eth_type", 8, 0)
	fill("nw_proto", []byte{6, 17}[rng.IntN(2)])
	fill("nw_src")
	fill("nw_dst")
	switch proto, _ := m.Get(flow.FieldByName("nw_proto")); proto[0] {
	case 1:
		fill("icmp_type")
		fill("icmp_code")
	case 6:
		fill("tcp_flags")
		fallthrough
	case 17:
		fill("tp_src")
		fill("tp_dst")
	}
	return probe{path.Via[0], m}
}

// An outcome is what becomes of a packet: the actions run, and where.
type outcome struct{ at, actions string }

var dropped = outcome{actions: "drop"}

// expect is the model: the first path that takes the packet, and the whole policy.
func (pr probe) expect(t *Topology, policy *flow.Table) outcome {
	for _, path := range t.Paths {
		if path.Via[0] != pr.ingress || !path.Match.Covers(&pr.packet) {
			continue
		}
		if r := policy.Lookup(0, pr.packet); r != nil && r.Actions.String() != "drop" {
			return outcome{path.Via[len(path.Via)-1], r.Actions.String()}
		}
		break
	}
	return dropped
}

// A flight is a packet on its way through switches that run the pipeline's
// actions as OpenFlow describes them.
type flight struct {
	tables   Tables
	at       string
	packet   flow.Match
	metadata uint64
	vlans    []uint64 // the outermost last
	out      uint32
	result   outcome
}

var metadataField = flow.FieldByName("metadata")

func (pr probe) send(t *Topology, tables Tables) outcome {
	f, number := flight{tables: tables, at: pr.ingress, packet: pr.packet}, t.numbers()
	for range len(t.Switches) {
		f.metadata, f.out, f.result = 0, 0, dropped
		f.run(outerTable)
		if f.out == 0 {
			return f.result
		}
		for peer, port := range t.Switches[number[f.at]].Ports {
			if port == f.out {
				f.packet = f.packet.With(inPort, binary.BigEndian.AppendUint32(nil, t.Switches[number[peer]].Ports[f.at]), nil)
				f.at = peer
				break
			}
		}
	}
	return outcome{actions: "loop"}
}

func (f *flight) run(table uint8) {
	var tci uint64
	if len(f.vlans) > 0 {
		tci = f.vlans[len(f.vlans)-1]
	}
	key := f.packet.With(metadataField, binary.BigEndian.AppendUint64(nil, f.metadata), nil).
		With(vlanTCI, binary.BigEndian.AppendUint16(nil, uint16(tci)), nil)
	switch r := f.tables[f.at].Lookup(table, key); {
	case r == nil || r.Actions.String() == "drop":
	case table == actionTable:
		f.result = outcome{f.at + strings.Repeat(" tagged", len(f.vlans)), r.Actions.String()}
	default:
		for name, arg := range r.Actions.All() {
			f.do(name, arg)
		}
	}
}

func (f *flight) do(name, arg string) {
	var n []uint64
	for word := range strings.FieldsFuncSeq(arg, func(c rune) bool { return strings.ContainsRune(",/[.]->", c) }) {
		if v, err := strconv.ParseUint(word, 0, 64); err == nil {
			n = append(n, v)
		}
	}
	field := func(text string) *uint64 {
		if strings.Contains(text, "METADATA") {
			return &f.metadata
		}
		return &f.vlans[len(f.vlans)-1]
	}
	set := func(to *uint64, value, mask uint64) { *to = *to&^mask | value&mask }
	switch from, to, _ := strings.Cut(arg, "->"); name {
	case "resubmit", "goto_table":
		f.run(uint8(n[0]))
	case "write_metadata":
		set(&f.metadata, n[0], n[1])
	case "push_vlan":
		f.vlans = append(f.vlans, 0x1000)
	case "pop_vlan":
		f.vlans = f.vlans[:len(f.vlans)-1]
	case "set_field":
		set(field(to), n[0]<<13, 7<<13)
	case "move":
		set(field(to), *field(from)>>n[0]<<n[2], (1<<(n[3]-n[2]+1)-1)<<n[2])
	case "output":
		f.out = uint32(n[0])
	default:
		panic("the pipeline uses " + name)
	}
}

// check sends probes down every path, and checks the capacities.
func check(tb testing.TB, rng *rand.Rand, p *Placement, policy *flow.Table, probes int) {
	tb.Helper()
	t, tables, rules := p.Topology(), p.Tables(), slices.Collect(policy.All())
	for _, s := range t.Switches {
		if n := tables[s.Name].Occupancy(policyTable); n > s.Capacity {
			tb.Fatalf("%s holds %d rules, over its capacity of %d", s.Name, n, s.Capacity)
		}
	}
	for i := range max(probes, len(t.Paths)) {
		pr := randomProbe(rng, t.Paths[i%len(t.Paths)], rules)
		if got, want := pr.send(t, tables), pr.expect(t, policy); got != want {
			tb.Fatalf("%v: got %v, want %v", pr, got, want)
		}
	}
}

// A churn makes random updates to a policy, from rules that are not in it.
type churn struct {
	rng    *rand.Rand
	policy *flow.Table // the model: it is given the same mods
	in     []*flow.Rule
	out    []*flow.Rule
}

// newChurn starts with four in five of rules, and gives them random actions.
func newChurn(rng *rand.Rand, rules []*flow.Rule) *churn {
	c := &churn{rng: rng}
	for _, r := range rules {
		own := *r
		own.Actions = randomActions(rng)
		if rng.IntN(5) > 0 {
			c.in = append(c.in, &own)
		} else {
			c.out = append(c.out, &own)
		}
	}
	c.policy = must.Get(NewPolicy(adds(c.in)))
	return c
}

func (c *churn) batch(n int) (mods []flow.Mod) {
	swap := func(from, to *[]*flow.Rule) *flow.Rule {
		i, last := c.rng.IntN(len(*from)), len(*from)-1
		r := (*from)[i]
		(*from)[i], *from, *to = (*from)[last], (*from)[:last], append(*to, r)
		return r
	}
	for len(mods) < n {
		var mod flow.Mod
		switch kind := c.rng.IntN(5); {
		case (kind < 2 && len(c.out) > 0) || len(c.in) == 0:
			mod = flow.Mod{Rule: *swap(&c.out, &c.in)}
		case kind < 4:
			mod = deletion(swap(&c.in, &c.out))
		default:
			mod = flow.Mod{Command: flow.ModifyStrict, Rule: *c.in[c.rng.IntN(len(c.in))]}
			mod.Actions = randomActions(c.rng)
		}
		if err := c.policy.Apply(&mod); err != nil {
			panic(err)
		}
		mods = append(mods, mod)
	}
	return mods
}

// denseRules returns rules that overlap often. Their priorities differ, and
// include the lowest and the highest.
func denseRules(rng *rand.Rand, n int) (rules []*flow.Rule) {
	priorities := slices.DeleteFunc(rng.Perm(1 << 16)[:n], func(p int) bool { return p == 0 || p == 0xffff })
	for _, priority := range append(priorities, 0, 0xffff) {
		mod := parseMods(fmt.Sprintf("priority=%d,tcp,nw_src=%d.0.0.0/%d,nw_dst=%d.0.0.0/%d,tp_dst=%d/%d actions=drop",
			priority, rng.IntN(256), rng.IntN(5), rng.IntN(256), rng.IntN(5), rng.IntN(16), rng.IntN(16)))
		rules = append(rules, &mod[0].Rule)
	}
	return rules
}

// tangle returns random paths over a few switches that are all linked, with
// matches that often overlap.
func tangle(rng *rand.Rand, paths, capacity int) *Topology {
	t := numbered(5, capacity)
	for from := range t.Switches {
		for to := range t.Switches {
			if from != to {
				t.link(from, to)
			}
		}
	}
	for range paths {
		path := Path{Match: must.Get(flow.ParseMatch(fmt.Sprintf("ip,nw_dst=%d.0.0.0/%d", rng.IntN(256), rng.IntN(3))))}
		for _, s := range rng.Perm(5)[:1+rng.IntN(5)] {
			path.Via = append(path.Via, t.Switches[s].Name)
		}
		t.Paths = append(t.Paths, path)
	}
	return t
}

// carryOut runs a plan's mods on tables one by one, each stage in a random
// order, and calls after with the switch that has just changed.
func carryOut(rng *rand.Rand, plan Plan, tables Tables, after func(name string)) {
	for _, stage := range plan.Stages {
		type step struct {
			name string
			mod  flow.Mod
		}
		var steps []step
		for _, name := range slices.Sorted(maps.Keys(stage)) {
			for _, mod := range stage[name] {
				steps = append(steps, step{name, mod})
			}
		}
		for _, i := range rng.Perm(len(steps)) {
			if err := tables[steps[i].name].Apply(&steps[i].mod); err != nil {
				panic(err)
			}
			after(steps[i].name)
		}
	}
}

func (t Tables) String() string {
	var text strings.Builder
	for _, name := range slices.Sorted(maps.Keys(t)) {
		for _, r := range t[name].Sorted() {
			fmt.Fprintln(&text, name, r)
		}
	}
	return text.String()
}
