package tcam_test

import (
	"context"
	"fmt"
	"log"

	"tailor/backends"
	"tailor/backends/tcam"
	"tailor/flow"
)

func rule(text string) *flow.Rule {
	m, err := flow.ParseMod(text)
	if err != nil {
		log.Fatal(err)
	}
	return &m.Rule
}

// The new rule must go above the one in slot 0, which moves out of its way.
func Example() {
	device, err := tcam.New(tcam.Config{Placement: "fastup", Capacity: 2, OnOp: func(op tcam.Op) {
		if op.Kind == tcam.Clear {
			fmt.Println(op.Kind, op.Slot)
		} else {
			fmt.Println(op.Kind, op.Slot, op.Rule)
		}
	}})
	if err != nil {
		log.Fatal(err)
	}
	steps := []backends.Step{
		{New: rule("priority=1,ip,actions=drop")},
		{New: rule("priority=9,tcp,actions=output:1")},
	}
	if _, err := device.Apply(context.Background(), steps); err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%.1f ms, modelled\n", device.Stats().Cost)
	// Output:
	// write 0 priority=1,ip actions=drop
	// write 1 priority=1,ip actions=drop
	// clear 0
	// write 0 priority=9,tcp actions=output:1
	// 1.8 ms, modelled
}
