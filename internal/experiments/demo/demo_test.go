package demo

import (
	"testing"

	"tailor/flow"
	"tailor/internal/must"
	"tailor/internal/testing/flowtest"
	"tailor/profiles"
)

func TestWatcherCountsMistreatedPackets(t *testing.T) {
	const web, all = "priority=2,tcp,tp_dst=80 actions=drop", "priority=1,ip actions=output:1"
	old := []*flow.Rule{&flowtest.Mod(web).Rule, &flowtest.Mod(all).Rule}
	for update, want := range map[string]int{
		"priority=3,tcp,tp_dst=80 actions=drop\ndelete_strict priority=2,tcp,tp_dst=80": 0,
		"modify_strict priority=1,ip actions=output:2":                                  0,
		"delete_strict priority=2,tcp,tp_dst=80\n" + web:                                1, // web leaks
		"delete\n" + web + "\n" + all:                                                   1, // a miss drops web too
		"delete\n" + all + "\n" + web:                                                   2,
	} {
		s := scenario{table: old, packets: packetsOf(old, 1)}
		for _, m := range flowtest.Mods(update) {
			s.update = append(s.update, *m)
		}
		before, after, err := s.tables()
		must.Do(err)
		w := watcher{table: *tableOf(old)}
		w.restart(probesOf(s.packets, before, after))
		for i := range s.update {
			must.Do(w.saw(&s.update[i], 1))
		}
		if w.tally.mistreated != want || w.tally.mods != len(s.update) || !w.treatsAllAsNew() {
			t.Errorf("%q: %+v, want %d mistreated", update, w.tally, want)
		}
	}
}

func TestACLChangeOnOtherSeeds(t *testing.T) {
	profile := must.Get(profiles.Load(profileName))
	for seed := uint64(2); seed < 4; seed++ {
		c := must.Get(newACLChange(profile, seed))
		must.Do(runTrials(t.Context(), c.trials()))
		direct, exclusive, renumbered := c.ways[0].updated, c.ways[1].updated, c.ways[2].updated
		if direct.mods != aclLines+2 || direct.mistreated == 0 || exclusive.mistreated > 0 || renumbered.mistreated > 0 || renumbered.mods > 4 {
			t.Errorf("seed %d: directly %+v, exclusive %+v, renumbered %+v", seed, direct, exclusive, renumbered)
		}
	}
}
