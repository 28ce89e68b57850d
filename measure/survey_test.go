package measure

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"tailor/flow"
	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
	"tailor/internal/pipeline"
	"tailor/internal/reconcile"
	"tailor/profiles"
)

// wantProfile checks the orders, the kind of displacement, and each cost to 10%.
func wantProfile(t *testing.T, got, want *profiles.Profile) {
	t.Helper()
	if got.Order != want.Order || got.Displacement.Kind != want.Displacement.Kind {
		t.Errorf("got %v and %+v, want %v and %+v", got.Order, got.Displacement, want.Order, want.Displacement)
	}
	worst := 0.0
	for _, term := range terms {
		g, w := *term.cost(&got.Cost), *term.cost(&want.Cost)
		if w > 0 {
			worst = max(worst, math.Abs(g/w-1))
		}
		// A cost of zero may come out as a tenth of the smallest one that matters.
		if slack := 0.1 * max(w, map[bool]float64{true: 0.1, false: 0.0005}[term.fixed]); math.Abs(g-w) > slack {
			t.Errorf("%s is %g ± %g ms, want %.4g (displacement %+v)", term.key, g, got.Spread[term.key], w, got.Displacement)
		}
	}
	t.Logf("worst cost off by %.1f%%", 100*worst)
}

func TestHiddenSwitches(t *testing.T) {
	for name, shape := range shapes {
		for _, jitter := range []float64{0, *jitter} {
			for seed := range *seeds {
				t.Run(fmt.Sprintf("%s/jitter=%v/seed=%d", name, jitter, seed), func(t *testing.T) {
					t.Parallel()
					hidden := hiddenProfile(shape, rand.New(rand.NewPCG(seed, uint64(len(name)))))
					inLab(t, hidden, jitter, func(l *lab) {
						start := time.Now()
						got := l.measure(Options{Quick: true}).Profile
						if took := time.Since(start); took > 25*time.Second {
							l.Errorf("a quick run took %v of simulated time", took)
						}
						wantProfile(l.T, got, hidden)
						if got.Capacity != hidden.Capacity && (got.Capacity != 0 || got.CapacityAtLeast > hidden.Capacity) {
							l.Errorf("capacity %d, at least %d; want %d", got.Capacity, got.CapacityAtLeast, hidden.Capacity)
						}
						if got.BarrierLag != 0 || len(got.Assumed) != 0 {
							l.Errorf("lag %v ms, assumed %q; want neither", got.BarrierLag, got.Assumed)
						}
					})
				})
			}
		}
	}
}

func TestBuiltinHardware(t *testing.T) {
	for _, name := range []string{"broadcom-956846k-of10", "ibm-g8264"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			hidden := must.Get(profiles.Load(name))
			inLab(t, hidden, 0, func(l *lab) {
				start := time.Now()
				wantProfile(l.T, l.measure(Options{Quick: true}).Profile, hidden)
				if took := time.Since(start); took > 25*time.Second {
					l.Errorf("a quick run took %v of simulated time", took)
				}
			})
		})
	}
}

func TestCapacity(t *testing.T) {
	for _, c := range []struct{ slots, maxRules, capacity, atLeast int }{
		{10, 0, 10, 0}, {100, 0, 100, 0}, {777, 0, 777, 0}, {5000, 300, 0, 300},
	} {
		inLab(t, stockProfile(c.slots), 0, func(l *lab) {
			p := l.measure(Options{Quick: true, MaxRules: c.maxRules}).Profile
			if p.Capacity != c.capacity || p.CapacityAtLeast != c.atLeast {
				l.Errorf("%+v: capacity %d, at least %d", c, p.Capacity, p.CapacityAtLeast)
			}
			wantProfile(l.T, p, profiles.Default())
		})
	}
}

// A busy switch or machine holds up some bursts: a few for long, or many for a little.
func TestStallsAreDiscarded(t *testing.T) {
	for share, mean := range map[float64]time.Duration{0.1: 100 * time.Millisecond, 0.5: 8 * time.Millisecond} {
		for seed := range *seeds {
			rng := rand.New(rand.NewPCG(seed, 2))
			hidden := hiddenProfile(shapes["higher"], rng)
			inLab(t, hidden, 0, func(l *lab) {
				idle := false
				var untimed atomic.Bool // the stage times no burst, and so must not use up the stalls drawn for them
				watch := func(stage string, _ time.Duration) { untimed.Store(strings.HasPrefix(stage, "checking priorities")) }
				l.intercept = func(m ofp.Message) (pass, answer ofp.Message) {
					if idle && !untimed.Load() && rng.Float64() < share {
						time.Sleep(time.Duration(rng.ExpFloat64() * float64(mean)))
					}
					idle = m.Type() == ofp.TypeBarrierRequest
					return m, nil
				}
				r := l.measure(Options{Quick: true, Progress: watch})
				wantProfile(l.T, r.Profile, hidden)
				if !slices.ContainsFunc(r.samples, func(s sample) bool { return s.outlier }) {
					l.Error("no burst was discarded")
				}
			})
		}
	}
}

func TestEarlyBarriers(t *testing.T) {
	for _, lag := range []time.Duration{8 * time.Millisecond, 400 * time.Millisecond} {
		hidden := stockProfile(200)
		hidden.BarrierLag = milliseconds(lag)
		inLab(t, hidden, 0, func(l *lab) {
			p := l.measure(Options{Quick: true}).Profile
			if math.Abs(p.BarrierLag/milliseconds(lag)-1) > 0.1 {
				l.Errorf("lag %v ms, want %v", p.BarrierLag, lag)
			}
			wantProfile(l.T, p, profiles.Default())
		})
	}
}

// This switch answers every barrier at once, however much work it has left.
func TestBarriersThatSayNothing(t *testing.T) {
	hidden := hiddenProfile(shapes["lower"], rand.New(rand.NewPCG(1, 3)))
	hidden.Capacity = 300
	inLab(t, hidden, 0, func(l *lab) {
		l.intercept = func(m ofp.Message) (pass, answer ofp.Message) {
			if m.Type() == ofp.TypeBarrierRequest {
				return nil, m.Reply(ofp.TypeBarrierReply, nil)
			}
			return m, nil
		}
		r := l.measure(Options{Quick: true})
		wantProfile(l.T, r.Profile, hidden)
		wantWarning(l, r, "The lag grows with the batch")
		if least := 32 * (hidden.Cost.Add + hidden.Cost.Delete); r.Profile.BarrierLag < least {
			l.Errorf("lag %v ms, want at least %v", r.Profile.BarrierLag, least)
		}
	})
}

// This switch ignores packet-outs, and refuses bundles and rules with many fields.
func TestSwitchWithFewFeatures(t *testing.T) {
	inLab(t, stockProfile(200), 0, func(l *lab) {
		l.intercept = func(m ofp.Message) (pass, answer ofp.Message) {
			switch m.Type() {
			case ofp.TypePacketOut:
				return nil, nil
			case ofp.TypeFlowMod:
				if mod := must.Get(new(ofp.Decoder).FlowMod(m)); wide.Covers(&mod.Match) {
					return nil, m.Refuse(ofp.BadField)
				}
			}
			return m, nil
		}
		r := l.measure(Options{Quick: true})
		wantProfile(l.T, r.Profile, profiles.Default())
		wantWarning(l, r, "no probe packet came back")
		if p := r.Profile; !slices.Equal(p.Assumed, []string{"barrier_lag_ms", "cost_ms.per_field"}) || p.Cost.Bundle != 0 || p.BundlesFaster {
			l.Errorf("got %+v", p)
		}
	})
}

// This switch spends an extra 2 ms on each flow-mod outside a bundle.
func TestFasterBundles(t *testing.T) {
	for _, extra := range []time.Duration{0, 2 * time.Millisecond} {
		inLab(t, stockProfile(200), 0, func(l *lab) {
			l.intercept = func(m ofp.Message) (pass, answer ofp.Message) {
				switch m.Type() {
				case ofp.TypeFlowMod:
					time.Sleep(extra)
				case ofp.TypeBundleAdd:
					return must.Get(ofp.ParseBundleAdd(m)).Message, nil
				case ofp.TypeBundleControl:
					control := must.Get(ofp.ParseBundleControl(m))
					control.Op++
					return nil, control.Encode(m.Version(), m.XID())
				}
				return m, nil
			}
			if p := l.measure(Options{Quick: true}).Profile; p.BundlesFaster != (extra > 0) || math.Abs(p.Cost.Bundle-0.6) > 0.1 {
				l.Errorf("with %v extra: bundles faster %v, at %v ms against %v", extra, p.BundlesFaster, p.Cost.Bundle, p.Cost.Add)
			}
		})
	}
}

// Each of two opposite switches is measured, and then given one trace as planned for each.
func TestEachProfileWinsOnItsOwnSwitch(t *testing.T) {
	var hidden, measured [2]*profiles.Profile
	for i, shape := range []string{"lower", "higher"} {
		hidden[i] = hiddenProfile(shapes[shape], rand.New(rand.NewPCG(1, 4)))
		inLab(t, hidden[i], 0, func(l *lab) { measured[i] = l.measure(Options{Quick: true, MaxRules: 100}).Profile })
	}
	for i := range hidden {
		own, other := replay(t, measured[i], hidden[i]), replay(t, measured[1-i], hidden[i])
		t.Logf("%s switch: %.0f ms with its own profile, %.0f with the other", hidden[i].Displacement.Kind, own, other)
		if own >= other/2 {
			t.Error("its own profile is not clearly faster")
		}
	}
}

// replay plans 200 shuffled adds with one profile, and returns their modelled time on a stock switch with another.
func replay(t *testing.T, planned, actual *profiles.Profile) float64 {
	t.Helper()
	tcam := must.Get(pipeline.Config{Scheme: "plain", Profile: actual, Capacity: 200}.TCAM(nil))
	p := must.Get(reconcile.New(tcam, pipeline.Config{Profile: planned, Capacity: 200}, reconcile.Options{}))
	var mods []flow.Mod
	for _, i := range rand.New(rand.NewPCG(1, 5)).Perm(200) {
		mods = append(mods, flow.Mod{Rule: probeRule(0, uint16(i), narrowed(narrow, i))})
	}
	if err := p.Play(t.Context(), mods, nil); err != nil || tcam.Stats().Rules != 200 {
		t.Fatalf("%d rules, %v", tcam.Stats().Rules, err)
	}
	return tcam.Stats().Cost
}

func wantWarning(l *lab, r *Result, text string) {
	l.Helper()
	if !strings.Contains(strings.Join(r.Warnings, "\n"), text) {
		l.Errorf("warnings %q, want one with %q", r.Warnings, text)
	}
}
