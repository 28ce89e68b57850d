package backends_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"tailor/backends"
	"tailor/backends/tcam"
	"tailor/batcher"
	"tailor/flow"
	"tailor/transform"
)

// A driver is a backend for a vendor's chip. It lets package tcam choose the
// slots, and hands the writes and clears to the vendor's SDK.
type driver struct {
	*tcam.TCAM
	ops []tcam.Op
}

func newDriver(slots int) (d *driver, err error) {
	d = new(driver)
	d.TCAM, err = tcam.New(tcam.Config{Capacity: slots, Hitless: true, OnOp: func(op tcam.Op) { d.ops = append(d.ops, op) }})
	return d, err
}

// Apply returns once the chip has run every operation, in order.
func (d *driver) Apply(ctx context.Context, steps []backends.Step) ([]backends.Rejection, error) {
	d.ops = d.ops[:0]
	rejected, err := d.TCAM.Apply(ctx, steps)
	for _, op := range d.ops {
		if op.Kind == tcam.Clear {
			fmt.Printf("sdk.Invalidate(%d)\n", op.Slot)
		} else {
			fmt.Printf("sdk.Write(%d, %q)\n", op.Slot, op.Rule)
		}
	}
	return rejected, err
}

// This runs two batches through the planner into a backend of one's own.
func Example() {
	var backend backends.Backend
	backend, err := newDriver(2)
	if err != nil {
		log.Fatal(err)
	}
	var planner transform.Planner
	var table flow.Table
	window := batcher.New(1024, time.Millisecond)

	for _, lines := range [][]string{
		{"priority=1,ip actions=drop", "priority=9,tcp actions=output:1"},
		{"priority=9,udp actions=output:2", "delete tcp", "priority=9,udp actions=output:3"},
	} {
		for _, line := range lines {
			mod, err := flow.ParseMod(line)
			if err != nil {
				log.Fatal(err)
			}
			window.Add(&mod, time.Now())
		}
		for batch := window.Take(); len(batch.Mods) > 0; {
			plan := planner.Plan(&table, batch, backend.Traits())
			for _, r := range plan.Rejected {
				fmt.Printf("%s: %v\n", batch.Mods[r.Step], r.Err)
			}
			if _, err := backend.Apply(context.Background(), plan.Steps); err != nil {
				log.Fatal(err)
			}
			batch = batch.From(plan.Mods)
		}
	}
	// Output:
	// sdk.Write(0, "priority=9,tcp actions=output:1")
	// sdk.Write(1, "priority=1,ip actions=drop")
	// add priority=9,udp actions=output:2: table 0 is full at 2 rules
	// sdk.Invalidate(0)
	// sdk.Write(0, "priority=9,udp actions=output:3")
}
