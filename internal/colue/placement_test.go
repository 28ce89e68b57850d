package colue

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"tailor/flow"
	"tailor/internal/must"
	"tailor/internal/testing/testenv"
)

var variants = []Variant{Full, ShortChains, PathBalance, IngressOnly, EvenSplit}

func classBench(tb testing.TB, name string) []*flow.Rule {
	tb.Helper()
	return must.Get(NewPolicy(must.Get(ReadSource(testenv.Data(tb, "classbench", name))).Mods)).Sorted()
}

// everyIngress lets each path take packets from any source, so that every
// ingress needs the whole policy and all rules are shared.
func everyIngress(t *Topology) *Topology {
	for i := range t.Paths {
		t.Paths[i].Match = t.Paths[i].Match.With(flow.FieldByName("nw_src"), []byte{0}, []byte{0})
	}
	return t
}

const roomy = 1 << 20

var networks = []struct {
	name string
	make func() *Topology
}{
	{"line", func() *Topology { return Line(4, roomy) }},
	{"fat-tree", func() *Topology { return FatTree(roomy) }},
	{"fat-tree-shared", func() *Topology { return everyIngress(FatTree(roomy)) }},
	{"random-10", func() *Topology { return Random(10, roomy, 1) }},
	{"random-50", func() *Topology { return Random(50, roomy, 1) }},
}

var (
	smallSets = []string{"acl1_1k", "acl2_1k", "acl1_crlf", "fw1_1k", "fw5_1k"}
	largeSets = []string{"acl1_10k", "acl2_10k", "fw1_10k", "fw5_10k"}
)

func TestClassBenchKeepsItsMeaning(t *testing.T) {
	for i, set := range slices.Concat(smallSets, largeSets) {
		t.Run(set, func(t *testing.T) {
			isLarge := i >= len(smallSets)
			if isLarge && testenv.Race {
				t.Skip("placing starts no goroutine, and the large sets are slow under -race")
			}
			rules := classBench(t, set)
			for j, network := range networks {
				if (isLarge || testenv.Race) && !*long && j != i%len(networks) {
					continue // one network is all that there is time for
				}
				t.Log(network.name)
				rng := rand.New(rand.NewPCG(uint64(i), uint64(j)))
				c := newChurn(rng, rules)
				p := place(t, adds(c.in), network.make(), Full)
				check(t, rng, p, c.policy, 300)
				for range 50 {
					must.Get(p.Update(c.batch(1 + rng.IntN(20))))
				}
				check(t, rng, p, c.policy, 300)
			}
		})
	}
}

func TestFourSwitchesCutChainsAndShareTheLoad(t *testing.T) {
	sets := smallSets
	if *long {
		sets = slices.Concat(sets, largeSets, []string{"ipc1_1k", "ipc1_10k"})
	}
	for _, set := range sets {
		s := place(t, adds(classBench(t, set)), Line(4, roomy), Full).Summary()
		t.Logf("%s: %d rules, chain %d of %d, RSD %.3f", set, s.PolicyRules, s.LongestChain, s.PolicyChain, s.RSD)
		if 3*s.LongestChain > s.PolicyChain || s.RSD > 0.1 {
			t.Errorf("%s misses a third of the chain, or an RSD of 0.1", set)
		}
	}
}

// slowChain is the longest chain among rules, which come highest first.
func slowChain(rules []*flow.Rule) (longest int) {
	above := make([]int, len(rules))
	for i, r := range rules {
		for j, higher := range rules[:i] {
			if higher.Priority > r.Priority && higher.Match.Overlaps(&r.Match) {
				above[i] = max(above[i], above[j]+1)
			}
		}
		longest = max(longest, above[i])
	}
	return longest
}

// checkCover checks directly what probes can only sample.
func checkCover(t *testing.T, p *Placement, policy *flow.Table) {
	t.Helper()
	held, s := p.Rules(), p.Summary()
	for _, path := range p.Topology().Paths {
		on := map[flow.Key]*flow.Rule{}
		for _, name := range path.Via {
			for _, r := range held[name] {
				on[r.Key()] = r
			}
		}
		for r := range policy.All() {
			if found := on[r.Key()]; path.Match.Overlaps(&r.Match) && (found == nil || !found.Equal(r)) {
				t.Fatalf("%v is not on %v", r, path)
			}
		}
	}
	for name, load := range s.Switches {
		if want := slowChain(held[name]); load.LongestChain != want || load.Rules != len(held[name]) {
			t.Fatalf("%s: %+v, want %d rules and a chain of %d", name, load, len(held[name]), want)
		}
	}
	if want := slowChain(policy.Sorted()); s.PolicyChain != want || s.PolicyRules != policy.Len() {
		t.Fatalf("%+v, want %d rules and a chain of %d", s, policy.Len(), want)
	}
}

func TestTangledPaths(t *testing.T) {
	for seed := range 40 {
		rng := rand.New(rand.NewPCG(uint64(seed), 0))
		c := newChurn(rng, denseRules(rng, 10+rng.IntN(200)))
		p := place(t, adds(c.in), tangle(rng, 1+rng.IntN(12), roomy), variants[seed%len(variants)])
		for range 3 {
			check(t, rng, p, c.policy, 50)
			checkCover(t, p, c.policy)
			must.Get(p.Update(c.batch(20)))
			checkCover(t, p, c.policy)
			if err := p.Reroute(tangle(rng, 1+rng.IntN(12), roomy), c.batch(5)); err != nil {
				t.Fatal(err)
			}
		}
	}
}

func TestTightCapacities(t *testing.T) {
	fitted := 0
	for seed := range 150 {
		rng := rand.New(rand.NewPCG(uint64(seed), 1))
		c := newChurn(rng, denseRules(rng, 60))
		p, err := New(must.Get(NewPolicy(adds(c.in))), tangle(rng, 2+rng.IntN(4), 15+rng.IntN(20)), Defaults())
		for round := 0; round < 5 && err == nil; round++ {
			check(t, rng, p, c.policy, 10)
			checkCover(t, p, c.policy)
			fitted++
			_, err = p.Update(c.batch(10))
		}
		if _, full := errors.AsType[*CapacityError](err); err != nil && !full {
			t.Fatal(err)
		}
	}
	if fitted < 100 {
		t.Errorf("only %d placements fitted, so little was tested", fitted)
	}
}

// hosts returns n rules for single addresses in the given /8.
func hosts(network, n int) (text string) {
	for i := range n {
		text += fmt.Sprintf("ip,nw_dst=%d.0.0.%d actions=output:1\n", network, i)
	}
	return text
}

func TestCapacity(t *testing.T) {
	const fork = `
switches: {s1: {capacity: 10}, s2: {capacity: 10}, s3: {capacity: 10}}
paths: [{via: [s1, s2], match: "ip,nw_dst=1.0.0.0/8"}, {via: [s1, s3], match: "ip,nw_dst=2.0.0.0/8"}]`
	const funnel = `
switches: {a: {capacity: 1}, b: {capacity: 1}, c: {capacity: 1}, hub: {capacity: 17}}
paths: [{via: [a, hub]}, {via: [b, hub]}, {via: [c, hub]}]`
	for _, test := range []struct{ topology, policy, err string }{
		{fork, hosts(1, 10) + hosts(2, 20), ""},
		{fork, hosts(1, 15) + hosts(2, 15), ""},
		{fork, hosts(1, 3) + hosts(2, 27), "path 2, s1 > s3 (ip,nw_dst=2.0.0.0/8), is short of room for 7 of its 27 rules;"},
		{fork, hosts(1, 16) + hosts(2, 17), "is short of room for 3 of its"},
		{funnel, hosts(1, 18), ""},
		{funnel, hosts(1, 20), "for 2 of its 20 rules (other paths that are short: 2)"},
	} {
		for _, v := range variants[:3] {
			_, err := New(must.Get(NewPolicy(parseMods(test.policy))), parseTopology(test.topology), Options{v, 50, 25, 25})
			if (err == nil) != (test.err == "") || (err != nil && !strings.Contains(err.Error(), test.err)) {
				t.Errorf("variant %s: got %v, want %q", v, err, test.err)
			}
		}
	}
}

// The paper's example: two paths of 6,000 rules share their ingress.
func TestWeightedSpaceAllocation(t *testing.T) {
	topology := `
switches: {s1: {capacity: 99}, s2: {capacity: 99}, s3: {capacity: 99}, s4: {capacity: 99}, s5: {capacity: 99}}
paths: [{via: [s1, s3, s5], match: "ip,nw_dst=1.0.0.0/8"}, {via: [s1, s2, s4], match: "ip,nw_dst=2.0.0.0/8"}]`
	for v, want := range map[Variant][]int{Full: {24, 24, 24, 24, 24}, PathBalance: {40, 20, 20, 20, 20}, ShortChains: {99, 21, 0, 0, 0}} {
		var got []int
		for _, n := range place(t, parseMods(hosts(1, 60)+hosts(2, 60)), parseTopology(topology), v).nodes {
			got = append(got, n.load())
		}
		if !slices.Equal(got, want) {
			t.Errorf("variant %s: loads %v, want %v", v, got, want)
		}
	}
}

func TestEachWeightCounts(t *testing.T) {
	// s1 holds the whole policy. The new rules overlap none of it, and one another.
	after := func(o Options, update string) (s1, s2 int) {
		p := place(t, parseMods(hosts(1, 20)), Line(2, 100), IngressOnly)
		if err := p.SetOptions(o); err != nil {
			t.Fatal(err)
		}
		must.Get(p.Update(parseMods(update)))
		return p.nodes[0].load() - 20, p.nodes[1].load()
	}
	const nested = "priority=2,ip,nw_dst=2.0.0.0/16 actions=drop\npriority=1,ip,nw_dst=2.0.0.0/8 actions=drop"
	for _, test := range []struct {
		options Options
		update  string
		s1, s2  int
	}{
		{Options{Full, 0, 1, 0}, nested, 0, 2},
		{Options{Full, 50, 1, 0}, nested, 1, 1},
		{Options{Full, 50, 1, 0}, hosts(2, 10), 0, 10},
		{Options{Full, 50, 1, 1000}, hosts(2, 10), 5, 5},
	} {
		if s1, s2 := after(test.options, test.update); s1 != test.s1 || s2 != test.s2 {
			t.Errorf("%+v: the switches took %d and %d, want %d and %d", test.options, s1, s2, test.s1, test.s2)
		}
	}
}

func TestRSD(t *testing.T) {
	s := place(t, parseMods(hosts(1, 8)), Line(4, 10), IngressOnly).Summary()
	if math.Abs(s.RSD-math.Sqrt(3)) > 1e-9 {
		t.Errorf("loads 8, 0, 0, 0 have an RSD of %v", s.RSD)
	}
}

func TestRefusedRules(t *testing.T) {
	for line, want := range map[string]string{
		"table=1,ip actions=drop":            "a policy is one table",
		"hard_timeout=5,ip actions=drop":     "remove the timeout",
		"ip actions=goto_table:1":            "goto_table works on the tables of one switch",
		"ip actions=clone(resubmit(,3))":     "resubmit works",
		"ip actions=ct(table=1)":             "ct works",
		"in_port=1 actions=drop":             "in_port is not a header",
		"xreg1=1 actions=drop":               "is not a header",
		"dl_vlan=5 actions=drop":             "the VLAN headers carry the tag",
		"modify arp actions=resubmit(,1)":    "resubmit works",
		"check_overlap,actions=output:local": "overlap",
	} {
		_, err := NewPolicy(parseMods("arp actions=ct(commit)\n" + line))
		if bad, ok := errors.AsType[*ModError](err); !ok || bad.Index != 1 || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", line, err, want)
		}
	}
}

func TestActionCodes(t *testing.T) {
	rule := func(i, port int) string { return fmt.Sprintf("priority=%d,ip actions=output:%d\n", i, 1000+port) }
	var policy string
	for i := range maxActions {
		policy += rule(i, i)
	}
	p := place(t, parseMods(policy), Line(2, 200), Full)
	must.Get(p.Update(parseMods("delete_strict priority=0,ip")))
	must.Get(p.Update(parseMods(rule(999, 999)))) // takes the code that has come free
	check(t, rand.New(rand.NewPCG(1, 1)), p, p.policy, 1)
	if _, err := p.Update(parseMods(rule(5, 5000))); err == nil || !strings.Contains(err.Error(), "at most 253 different action lists") {
		t.Errorf("one list too many: %v", err)
	}
}

// hourglass returns n paths that take any packet, share one link and part again.
func hourglass(n int) *Topology {
	t := numbered(2*n+2, 100)
	for i := range n {
		t.Paths = append(t.Paths, Path{Via: []string{t.Switches[2+i].Name, "s1", "s2", t.Switches[2+n+i].Name}})
	}
	return t
}

func TestLabels(t *testing.T) {
	policy := parseMods("actions=output:1")
	p := place(t, policy, hourglass(maxLabels), Full)
	check(t, rand.New(rand.NewPCG(1, 1)), p, p.policy, 0)
	if _, err := New(must.Get(NewPolicy(policy)), hourglass(maxLabels+1), Defaults()); err == nil || !strings.Contains(err.Error(), "path 65, ") {
		t.Errorf("one path too many: %v", err)
	}
}
