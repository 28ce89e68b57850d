package driver

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"

	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/frontend"
	"tailor/internal/must"
	"tailor/internal/pipeline"
	"tailor/internal/recovery"
	"tailor/internal/testing/flowtest"
	"tailor/internal/trace"
)

// A rig is a front end before a fake driver.
type rig struct {
	*testing.T
	nc       *nats.Conn
	fake     *fake
	front    *frontend.Front
	refusals []*flow.Error
	want     flow.Table
}

func newRig(t *testing.T, f *fake) *rig {
	r := &rig{T: t, nc: startNATS(t, 2048), fake: f}
	f.listen(r.nc)
	r.connect()
	return r
}

// connect starts a new owner, which brings the chip to the wanted table.
func (r *rig) connect() {
	config := frontend.Config{Config: pipeline.Config{Capacity: 48}, Report: func(b *frontend.Batch) error {
		r.refusals = append(r.refusals, b.Errors...)
		return nil
	}}
	r.front = must.Get(frontend.Connect(r.Context(), endpoint{}, config, device.Options{Name: "s1", NATS: r.nc, Once: true}))
	r.Cleanup(r.front.Close)
	ledger := recovery.NewLedger(&recovery.Checkpoint{Rules: r.want.Sorted()})
	must.Get(r.front.Recover(r.Context(), ledger, slices.Values([]*trace.Event{}), nil))
}

func (r *rig) apply(lines ...string) ([]*flow.Error, error) {
	var events []trace.Event
	for _, line := range lines {
		events = append(events, trace.Event{Mod: *flowtest.Mod(line)})
	}
	r.refusals = nil
	err := r.front.Take(r.Context(), nil, events) // mods ask nothing of their sender
	if err == nil {
		err = r.front.Settle(r.Context())
	}
	return r.refusals, err
}

const packets = 16

// fates returns the rule that each packet meets in the slots.
func (s fakeSlots) fates() (fates [packets]string) {
	for _, e := range slices.Backward(s.sorted()) {
		rule := flowtest.Mod(e.Flow).Rule
		for i := range fates {
			if rule.Match.Covers(&probes[i]) {
				fates[i] = rule.String()
			}
		}
	}
	return fates
}

var probes = func() (all [packets]flow.Match) {
	for i := range all {
		all[i] = flowtest.Mod(fmt.Sprintf("reg0=%d actions=drop", i)).Match
	}
	return all
}()

func (r *rig) wantedFates() (fates [packets]string) {
	for i := range fates {
		if rule := r.want.Lookup(0, probes[i]); rule != nil {
			fates[i] = rule.String()
		}
	}
	return fates
}

// randomMods enters some mods in the wanted table. Each of 44 matches has a priority of its own.
func (r *rig) randomMods(rng *rand.Rand) (lines []string) {
	for range 1 + rng.IntN(20) {
		n := rng.IntN(44)
		mask := 1 + n*7%15
		key := fmt.Sprintf("priority=%d,reg0=%d/%d", n, n*5&mask, mask)
		line := fmt.Sprintf("add %s actions=output:%d", key, 1+rng.IntN(9))
		if rng.IntN(4) == 0 {
			line = "delete_strict " + key
		}
		lines = append(lines, line)
		must.Do(r.want.Apply(flowtest.Mod(line)))
	}
	return lines
}

// showActions has the chip accept each action of the random mods, on a rule that no probe matches.
// Until then no mod is folded away, since the chip might have refused it. seen follows the chip.
func (r *rig) showActions(seen fakeSlots) {
	r.fake.with(func() { r.fake.ops, r.fake.onOp, r.fake.onReply = nil, nil, nil })
	for port := 1; port <= 9; port++ {
		must.Get(r.apply(fmt.Sprintf("add priority=99,reg0=16 actions=output:%d", port)))
	}
	must.Get(r.apply("delete_strict priority=99,reg0=16"))
	r.fake.with(func() {
		for _, op := range r.fake.ops {
			seen.run(op)
		}
	})
}

func TestEveryOperationIsHitless(t *testing.T) {
	for _, sessions := range []bool{true, false} {
		r, rng := newRig(t, &fake{sessions: sessions}), rand.New(rand.NewPCG(1, 2))
		seen := fakeSlots{}
		var shown *frontend.Front
		for round := range 150 {
			if shown != r.front {
				shown = r.front
				r.showActions(seen)
			}
			before := seen.fates()
			lines := r.randomMods(rng)
			after := r.wantedFates()
			// Now and then an operation fails, or a reply is lost.
			failAt, loses := rng.IntN(40), round%25 == 0
			r.fake.with(func() {
				r.fake.ops = nil
				r.fake.onOp = func(fakeOp) string {
					failAt--
					return map[bool]string{true: "bus fault"}[failAt == 0]
				}
				r.fake.onReply = func(q fakeRequest, _ *applyReply) bool {
					lost := loses && len(q.Ops) > 0
					loses = loses && !lost
					return !lost
				}
			})
			if _, err := r.apply(lines...); err != nil {
				r.front.Close()
				r.fake.with(func() { failAt, loses = -1, false })
				r.connect()
			}
			r.fake.with(func() {
				for _, op := range r.fake.ops {
					seen.run(op)
					for i, now := range seen.fates() {
						if now != before[i] && now != after[i] {
							t.Fatalf("round %d: after %+v, packet %d meets %q, and neither %q nor %q", round, op, i, now, before[i], after[i])
						}
					}
				}
			})
			if seen.fates() != after || len(seen) != r.want.Len() {
				t.Fatalf("round %d: the chip has %d rules, and %d are wanted", round, len(seen), r.want.Len())
			}
		}
	}
}

func TestANewOwnerWritesOnlyWhatTheChipLacks(t *testing.T) {
	r := newRig(t, &fake{sessions: true})
	must.Get(r.apply(r.randomMods(rand.New(rand.NewPCG(3, 4)))...))
	former := r.front
	r.fake.with(func() { r.fake.ops = nil })
	r.connect()
	must.Do(former.Take(t.Context(), nil, []trace.Event{{Mod: *flowtest.Mod("ip actions=drop")}}))
	err := former.Settle(t.Context())
	r.fake.with(func() {
		if err == nil || len(r.fake.ops) > 0 {
			t.Errorf("a chip that was right got %v, and the former owner the error %v", r.fake.ops, err)
		}
		clear(r.fake.slots)
	})
	<-r.front.Device().Done() // the loss is noticed without a mod
	r.connect()
	r.fake.with(func() {
		if len(r.fake.ops) != r.want.Len() || r.fake.slots.fates() != r.wantedFates() {
			t.Errorf("%d operations reloaded %d rules", len(r.fake.ops), r.want.Len())
		}
	})
}

func TestARefusedRuleCostsNoOther(t *testing.T) {
	r := newRig(t, &fake{
		onOp:    func(op fakeOp) string { return map[bool]string{true: "no IPv6"}[strings.Contains(op.Flow, "ipv6")] },
		onReply: func(_ fakeRequest, reply *applyReply) bool { reply.Refused = reply.Error != ""; return true },
	})
	errs := must.Get(r.apply("priority=3,tcp actions=drop", "priority=2,ipv6 actions=drop", "priority=1 actions=output:1"))
	if errs[0] != nil || errs[2] != nil || errs[1] == nil || !strings.Contains(errs[1].Message, "no IPv6") {
		t.Errorf("the errors are %v", errs)
	}
	r.fake.with(func() {
		if len(r.fake.slots) != 2 || r.front.Switch().Table().Len() != 2 {
			t.Errorf("the chip has %v", r.fake.slots)
		}
	})
}

func TestAModifyThatIsRefusedForOneRuleChangesNone(t *testing.T) {
	const modify = "modify ip actions=output:9"
	loaded := []string{"priority=3,tcp actions=output:1", "priority=2,udp actions=output:1", "priority=1,ip actions=output:1"}
	for _, batch := range [][]string{{modify}, {"modify tcp actions=output:5", modify, "priority=4,icmp actions=output:9"}} {
		r := newRig(t, &fake{
			onOp: func(op fakeOp) string {
				return map[bool]string{true: "no such port"}[strings.Contains(op.Flow, "udp actions=output:9")]
			},
			onReply: func(_ fakeRequest, reply *applyReply) bool { reply.Refused = reply.Error != ""; return true },
		})
		must.Get(r.apply(loaded...))
		for i, refusal := range must.Get(r.apply(batch...)) {
			if (refusal != nil) != (batch[i] == modify) {
				t.Errorf("%s has the error %v", batch[i], refusal)
			}
		}
		var want, held []string
		for _, line := range slices.Concat(loaded, batch) {
			if line != modify {
				must.Do(r.want.Apply(flowtest.Mod(line)))
			}
		}
		for rule := range r.want.All() {
			want = append(want, rule.String())
		}
		r.fake.with(func() {
			for _, e := range r.fake.slots.sorted() {
				held = append(held, flowtest.Mod(e.Flow).Rule.String())
			}
		})
		slices.Sort(want)
		slices.Sort(held)
		if !slices.Equal(held, want) {
			t.Errorf("after %q the chip has %q, want %q", batch, held, want)
		}
	}
}
