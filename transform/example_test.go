package transform_test

import (
	"fmt"
	"time"

	"tailor/backends"
	"tailor/batcher"
	"tailor/flow"
	"tailor/transform"
)

func Example() {
	window := batcher.New(100, time.Millisecond)
	for _, line := range []string{
		"priority=1,ip actions=output:1",
		"priority=2,udp actions=output:2",
		"priority=3,tcp actions=output:3",
		"modify tcp actions=drop",
		"delete udp",
	} {
		mod, _ := flow.ParseMod(line)
		window.Add(&mod, time.Now())
	}
	var planner transform.Planner
	var table flow.Table
	for batch := window.Take(); len(batch.Mods) > 0; {
		plan := planner.Plan(&table, batch, backends.Traits{Exclusive: true})
		for _, step := range plan.Steps {
			fmt.Println(step.Mod)
		}
		batch = batch.From(plan.Mods)
	}
	// Output:
	// add priority=3,tcp actions=drop
	// add priority=1,ip actions=output:1
}
