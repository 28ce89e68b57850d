package colue

import (
	"flag"
	"math/rand/v2"
	"testing"

	"tailor/flow"
	"tailor/internal/experiments/workload"
	"tailor/internal/must"
)

var long = flag.Bool("long", false, "run every large rule set on every network")

// forEachLargeCase runs a benchmark on 25,000 rules, with 6,250 to spare: from
// the generators, and from ClassBench where its data is present.
func forEachLargeCase(b *testing.B, run func(b *testing.B, c *churn, network func() *Topology)) {
	const rules = 31250
	for _, set := range []string{"acl", "firewall", "acl2_10k", "fw1_10k"} {
		for _, network := range networks[:3] {
			b.Run(set+"/"+network.name, func(b *testing.B) {
				pool, err := workload.Generate(set, rules, 1)
				if err != nil {
					pool = classBench(b, set)
				}
				run(b, newChurn(rand.New(rand.NewPCG(1, 1)), pool[len(pool)-min(rules, len(pool)):]), network.make)
			})
		}
	}
}

func BenchmarkPlace(b *testing.B) {
	forEachLargeCase(b, func(b *testing.B, c *churn, network func() *Topology) {
		var p *Placement
		for b.Loop() {
			p = must.Get(New(c.policy, network(), Defaults()))
		}
		s := p.Summary()
		b.ReportMetric(float64(s.PolicyRules), "rules")
		b.ReportMetric(float64(s.Copies), "copies")
		b.ReportMetric(float64(s.LongestChain), "chain")
		b.ReportMetric(float64(s.PolicyChain), "policy-chain")
		b.ReportMetric(s.RSD, "rsd")
	})
}

// BenchmarkUpdate adds one rule. So that the policy keeps its size, it also
// deletes another; the time is for both.
func BenchmarkUpdate(b *testing.B) {
	forEachLargeCase(b, func(b *testing.B, c *churn, network func() *Topology) {
		p := place(b, adds(c.in), network(), Full)
		for b.Loop() {
			in, out := &c.in[c.rng.IntN(len(c.in))], &c.out[c.rng.IntN(len(c.out))]
			must.Get(p.Update([]flow.Mod{deletion(*in), {Rule: **out}}))
			*in, *out = *out, *in
		}
		s := p.Summary()
		b.ReportMetric(float64(s.LongestChain), "chain")
		b.ReportMetric(s.RSD, "rsd")
	})
}
