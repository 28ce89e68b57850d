package measure

import (
	"bytes"
	"flag"
	"io"
	"math"
	"math/rand/v2"
	"testing"

	"tailor/profiles"
)

var (
	seeds  = flag.Uint64("seeds", 1, "how many hidden switches of each shape to measure")
	jitter = flag.Float64("jitter", 0.1, "the standard deviation of each delay of a jittery switch, as a share of it")
)

// shapes are the ways of displacing that published measurements show.
var shapes = map[string]profiles.Displacement{
	"none":     {Kind: profiles.None},
	"lower":    {Kind: profiles.Lower},
	"higher":   {Kind: profiles.Higher},
	"both":     {Kind: profiles.Both},
	"weighted": {Kind: profiles.Both, HigherWeight: 0.6},
	"steps":    {Kind: profiles.Higher, Step: 300},
	"power":    {Kind: profiles.Both, Exponent: 2.5},
}

// hiddenProfile draws the costs of a switch from the ranges that hardware has.
func hiddenProfile(d profiles.Displacement, rng *rand.Rand) *profiles.Profile {
	between := func(lo, hi float64) float64 { return lo * math.Pow(hi/lo, rng.Float64()) }
	p := &profiles.Profile{Version: profiles.Version, Displacement: d, Capacity: int(between(700, 1500))}
	p.Cost = profiles.Cost{
		Add: between(0.5, 3), Modify: between(0.5, 5), Overwrite: between(0.5, 5), Delete: between(0.3, 3),
		PerField: between(0.03, 0.1), Barrier: between(0.2, 2),
	}
	if d.Kind != profiles.None {
		p.Cost.Move = between(0.01, 0.6)
		if d.Step != 0 || d.Exponent != 0 {
			p.Cost.Move = between(0.005, 0.05)
		}
		p.Cost.DeleteMove = p.Cost.Move
	}
	p.Order.Modify = profiles.Any
	p.Order.Add, p.Order.Delete = d.Orders()
	return p
}

// checkOutputs writes a result in every form, and reads the profile back.
func checkOutputs(t *testing.T, r *Result) {
	t.Helper()
	var yaml bytes.Buffer
	for _, err := range []error{r.WriteSummary(io.Discard), r.WriteReport(io.Discard), r.Profile.WriteYAML(&yaml)} {
		if err != nil {
			t.Fatal(err)
		}
	}
	if _, err := profiles.Parse("fitted.yaml", yaml.Bytes()); err != nil {
		t.Fatalf("%v in\n%s", err, &yaml)
	}
}
