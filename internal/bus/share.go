package bus

import (
	"maps"
	"slices"
)

// share decides who should own each switch. members lists the switches that
// each live process can serve, and owners says who has them now. Every
// process computes this for itself, so the answer depends on nothing else.
//
// A switch stays with a live owner, since moving it cuts its controllers off.
// One that has none goes to the process with the fewest.
func share(members map[string][]string, owners map[string]Claim) map[string]string {
	able := map[string][]string{}
	for _, id := range slices.Sorted(maps.Keys(members)) {
		for _, name := range members[id] {
			able[name] = append(able[name], id)
		}
	}
	plan, load := map[string]string{}, map[string]int{}
	give := func(name, id string) {
		plan[name] = id
		load[id]++
	}
	idlest := func(name string) string {
		return slices.MinFunc(able[name], func(a, b string) int { return load[a] - load[b] })
	}
	names := slices.Sorted(maps.Keys(able))
	for _, name := range names {
		if id := owners[name].Member; slices.Contains(able[name], id) {
			give(name, id)
		}
	}
	for _, name := range names {
		if plan[name] == "" {
			give(name, idlest(name))
		}
	}
	return plan
}
