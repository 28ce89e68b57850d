package measure

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"tailor/profiles"
)

func TestFindsTheDriver(t *testing.T) {
	first, last := profiles.Variant{Hole: profiles.FirstHole}, profiles.Variant{Hole: profiles.LastHole}
	for driver, variants := range map[profiles.Driver][]profiles.Variant{
		profiles.Shift:      {{}, {}, {}},
		profiles.Groups:     {{}, {}, {}},
		profiles.Holes:      {{}, {}, {Hole: profiles.LastHole, MovesEqual: true}, first, last},
		profiles.GroupHoles: {{}, {}, last, first},
	} {
		for i, variant := range variants {
			shape := []string{"lower", "higher"}[i%2]
			t.Run(fmt.Sprint(driver, "/", shape, "/", i), func(t *testing.T) {
				t.Parallel()
				for seed := range *seeds {
					hidden := hiddenProfile(shapes[shape], rand.New(rand.NewPCG(seed, uint64(i+len(driver)))))
					hidden.Driver, hidden.Variant = driver, variant
					inLab(t, hidden, *jitter, func(l *lab) {
						got := l.measure(Options{Quick: true}).Profile
						if got.Driver != driver || got.Variant != variant || got.Displacement.Kind != hidden.Displacement.Kind || len(got.Assumed) > 0 {
							t.Errorf("seed %d: found %q %+v %v, assuming %v, for %+v", seed, got.Driver, got.Variant, got.Displacement, got.Assumed, hidden)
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

func TestFindsTheDriverOfASmallTable(t *testing.T) {
	hidden := stockProfile(150)
	hidden.Driver, hidden.Cost.Add, hidden.Cost.Move = profiles.GroupHoles, 1, 0.03
	inLab(t, hidden, *jitter, func(l *lab) {
		if got := l.measure(Options{Quick: true}).Profile; got.Driver != hidden.Driver || got.Capacity != 150 {
			t.Errorf("found %q in a table of %d", got.Driver, got.Capacity)
		}
	})
}
