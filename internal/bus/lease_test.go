package bus

import (
	"maps"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"tailor/internal/must"
)

func idle(string) bool { return false }

func TestASwitchMovesOnlyWhenItsOwnerGivesItUp(t *testing.T) {
	names := []string{"s1", "s2", "s3", "s4"}
	ctx, s := testContext(t), newStore(t, time.Minute)
	a, b := s.Member("a", names), s.Member("b", names)
	must.Do(a.Renew(ctx))
	before := must.Get(a.Claim(ctx, idle))
	if len(before) != 4 {
		t.Fatalf("alone, a serves %v", before)
	}

	must.Do(b.Renew(ctx))
	kept, got := must.Get(a.Claim(ctx, idle)), must.Get(b.Claim(ctx, idle))
	if !maps.Equal(kept, before) || len(got) != 0 {
		t.Fatalf("once b has joined, a serves %v and b %v", kept, got)
	}

	must.Do(a.Offer(ctx, names[1:]))
	if got := must.Get(b.Claim(ctx, idle)); len(got) != 1 || got["s1"] <= before["s1"] {
		t.Errorf("after a gave up s1 of %v, b serves %v", before, got)
	}
	must.Do(a.Leave(ctx))
	if got := must.Get(b.Claim(ctx, idle)); len(got) != 4 || a.Held() {
		t.Errorf("after a left, b serves %v", got)
	}
}

func TestFreeSwitchesAreSharedEvenly(t *testing.T) {
	names := []string{"s1", "s2", "s3", "s4"}
	ctx, s := testContext(t), newStore(t, time.Minute)
	a, b := s.Member("a", names), s.Member("b", names)
	must.Do(a.Renew(ctx))
	must.Do(b.Renew(ctx))
	if ofA, ofB := must.Get(a.Claim(ctx, idle)), must.Get(b.Claim(ctx, idle)); len(ofA) != 2 || len(ofB) != 2 {
		t.Errorf("a serves %v and b %v", ofA, ofB)
	}
}

// Any replica may answer a direct get. A subscriber here stands for one that lags.
func TestOwnershipIsNeverReadFromAReplica(t *testing.T) {
	ctx, s := testContext(t), newStore(t, time.Minute)
	replica := must.Get(s.subscribe("$JS.API.DIRECT.GET.>"))
	a, b := must.Get(s.Host(ctx, []string{"s"})), s.Member("b", []string{"s"})
	must.Get(a.Claim(ctx, idle))
	must.Do(b.Renew(ctx))
	if got := must.Get(b.Claim(ctx, idle)); len(got) != 0 {
		t.Errorf("b has taken %v from a live owner", got)
	}
	must.Get(s.LastName(ctx, 1))
	must.Do(s.nc.Flush())
	if m, err := replica.NextMsg(0); err == nil {
		t.Errorf("a replica was asked on %s", m.Subject)
	}
}

func TestLeaseRunsOut(t *testing.T) {
	ctx, s := testContext(t), newStore(t, time.Second)
	a, b := s.Member("a", []string{"s"}), s.Member("b", []string{"s"})
	win := func(m *Member) uint64 {
		for pause(ctx) {
			if m.Renew(ctx) == nil {
				if got, _ := m.Claim(ctx, idle); got["s"] != 0 {
					return got["s"]
				}
			}
		}
		t.Fatal("no takeover")
		return 0
	}
	first, second := win(a), win(b)
	if second <= first || a.Held() {
		t.Errorf("generation %d followed %d, and the old lease is held: %v", second, first, a.Held())
	}
	if third := win(a); third <= second {
		t.Errorf("generation %d followed %d", third, second)
	}
}

func TestShareIsCompleteAndSettles(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		name := rapid.StringMatching("[a-h]")
		members := rapid.MapOf(rapid.StringMatching("[x-z]"), rapid.SliceOfDistinct(name, rapid.ID)).Draw(t, "members")
		plan := rapid.MapOf(name, rapid.StringMatching("[w-z]")).Draw(t, "owners")
		for round := 0; ; round++ {
			owners := map[string]Claim{}
			for name, id := range plan {
				owners[name] = Claim{Member: id}
			}
			next := share(members, owners)
			for name, id := range plan {
				if slices.Contains(members[id], name) && next[name] != id {
					t.Fatalf("%s is taken from %s, which can serve it", name, id)
				}
			}
			for id, names := range members {
				for _, name := range names {
					if !slices.Contains(members[next[name]], name) {
						t.Fatalf("%s goes to %q, although %s can serve it", name, next[name], id)
					}
				}
			}
			if maps.Equal(next, plan) {
				return
			}
			plan = next
			if round > 8 {
				t.Fatalf("switches keep moving: %v", plan)
			}
		}
	})
}
