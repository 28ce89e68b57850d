package measure

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"tailor/profiles"
)

func TestFindsTheDriver(t *testing.T) {
	for _, driver := range []profiles.Driver{profiles.Shift, profiles.Groups, profiles.Holes, profiles.GroupHoles} {
		for i, shape := range []string{"lower", "higher", "lower"} {
			t.Run(fmt.Sprint(driver, "/", shape, "/", i), func(t *testing.T) {
				t.Parallel()
				for seed := range *seeds {
					hidden := hiddenProfile(shapes[shape], rand.New(rand.NewPCG(seed, uint64(i+len(driver)))))
					hidden.Driver = driver
					if i == 2 && driver == profiles.Holes {
						hidden.Variant = profiles.Variant{Hole: profiles.LastHole, MovesEqual: true}
					}
					inLab(t, hidden, *jitter, func(l *lab) {
						got := l.measure(Options{Quick: true}).Profile
						if got.Driver != driver || got.Variant.MovesEqual != hidden.Variant.MovesEqual || got.Displacement.Kind != hidden.Displacement.Kind {
							t.Errorf("seed %d: found %q %+v %v for %+v", seed, got.Driver, got.Variant, got.Displacement, hidden)
						}
						if ratio := got.Cost.Move / hidden.Cost.Move; ratio < 0.8 || ratio > 1.25 {
							t.Errorf("seed %d: a move takes %v ms, not %v", seed, hidden.Cost.Move, got.Cost.Move)
						}
					})
				}
			})
		}
	}
}

func TestSaysWhenItCannotTellTheDriver(t *testing.T) {
	inLab(t, stockProfile(40), 0, func(l *lab) {
		r := l.measure(Options{Quick: true})
		wantWarning(l, r, "which driver")
		if r.Profile.Driver != "" {
			t.Errorf("it names %q", r.Profile.Driver)
		}
	})
}
