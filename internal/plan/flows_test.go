package plan

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/must"
)

// A shaky switch runs the steps that it gets together in any order, and may be cut off after any.
type shaky struct {
	savedTable
	flow.Table
	random   *rand.Rand
	killsIn  int
	onChange func()
}

func (s *shaky) Rules(context.Context, ...*flow.Mod) (entries []device.Entry, err error) {
	for r := range s.All() {
		entries = append(entries, device.Entry{Rule: r})
	}
	return entries, nil
}

func (s *shaky) Apply(_ context.Context, steps []backends.Step) (rejected []backends.Rejection, err error) {
	for _, i := range s.random.Perm(len(steps)) {
		s.killsIn--
		if s.killsIn == 0 {
			return nil, errKilled
		}
		if refusal, refused := errors.AsType[*flow.Error](s.Table.Apply(steps[i].Mod)); refused {
			rejected = append(rejected, backends.Rejection{Step: i, Err: refusal})
		}
		s.onChange()
	}
	return rejected, nil
}

// randomTable has rules of distinct priorities, so that each packet has one winner.
func randomTable(random *rand.Rand, rules int) *flow.Table {
	table := new(flow.Table)
	for _, priority := range random.Perm(10)[:rules] {
		mask := random.IntN(8)
		text := fmt.Sprintf("priority=%d,reg0=%d/%d actions=output:%d", priority, random.IntN(8)&mask, mask, 1+random.IntN(2))
		table.Commit(flow.Change{New: &new(must.Get(flow.ParseMod(text))).Rule})
	}
	return table
}

// winners returns what the rules say that a packet may meet, or "" if there is none.
func winners(table *flow.Table, packet flow.Match) (found []string) {
	best := table.Lookup(0, packet)
	if best == nil {
		return []string{""}
	}
	for r := range table.All() {
		if r.Priority == best.Priority && r.Match.Covers(&packet) {
			found = append(found, fmt.Sprint(r.Match, r.Actions))
		}
	}
	return found
}

func TestFlowTablesChangeHitlessly(t *testing.T) {
	t.Parallel()
	finishedFull := 0
	for seed := range uint64(*updates) {
		random := rand.New(rand.NewPCG(seed, 0))
		old, wanted := randomTable(random, 1+random.IntN(8)), randomTable(random, 1+random.IntN(8))
		s := &shaky{random: random, killsIn: random.IntN(12)}
		for r := range old.All() {
			s.Commit(flow.Change{New: r})
		}
		if seed%2 == 0 {
			s.Capacity = max(old.Len(), wanted.Len()) + random.IntN(2)
		}
		s.onChange = func() {
			for n := range 8 {
				packet := must.Get(flow.ParseMatch(fmt.Sprint("reg0=", n)))
				allowed := append(winners(old, packet), winners(wanted, packet)...)
				for _, winner := range winners(&s.Table, packet) {
					if !slices.Contains(allowed, winner) {
						t.Fatalf("seed %d: %v meets %q, and may meet only %q", seed, packet, winner, allowed)
					}
				}
			}
		}
		job := &Flows{Device: s, Wanted: func() (*flow.Table, error) { return wanted, nil }}
		_, err := Apply(t.Context(), job, ApplyOptions{})
		if errors.Is(err, errKilled) {
			_, err = Apply(t.Context(), job, ApplyOptions{})
		}
		if errors.Is(err, ErrNoHitlessOrder) && s.Capacity > 0 {
			s.onChange, s.killsIn = func() {}, 0
			_, err = Apply(t.Context(), job, ApplyOptions{Force: true})
		} else if s.Capacity > 0 {
			finishedFull++
		}
		if err != nil || !slices.EqualFunc(s.Sorted(), wanted.Sorted(), (*flow.Rule).Equal) {
			t.Fatalf("seed %d: %v; the switch has %v, want %v", seed, err, s.Sorted(), wanted.Sorted())
		}
	}
	t.Logf("%d of %d changes in a small table were hitless", finishedFull, *updates/2)
	if finishedFull < *updates/4 {
		t.Error("that is too few")
	}
}
