package driver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/nats-io/nats.go"

	"tailor/backends/tcam"
	"tailor/flow"
	"tailor/internal/must"
)

// CheckOptions say which driver to check, and how much of its chip to use.
type CheckOptions struct {
	Name    string
	Tables  int // from table 0 on
	Slots   int // of each table, from slot 0 on
	Timeout time.Duration
}

// A Finding is the outcome of one check.
type Finding struct {
	What string
	Err  error // nil if the driver passed
	// Advised marks a check that tailor can work without.
	Advised bool
}

// The rules that a check writes. They match only addresses that are set aside
// for benchmarks (RFC 2544).
var sampleRules = []string{
	"priority=%d,ip,nw_dst=198.18.0.0/15 actions=drop",
	"priority=%d,tcp,nw_src=198.19.0.0/24,nw_dst=198.18.0.1,tp_dst=0x400/0xfc00 actions=output:1",
	"cookie=0xffffffffffffffff,priority=%d,udp,nw_dst=198.18.0.2,tp_src=53 actions=output:2",
}

// A checker runs operations on a driver, and on its own picture of the chip.
type checker struct {
	*client
	CheckOptions
	generation uint64
	want       map[[2]int]entry // by table and slot
	written    int
}

// Check tries a driver against the protocol, and reports each finding. It needs
// an empty chip, and leaves it empty. An error means that it could not begin or
// could not clean up.
func Check(ctx context.Context, nc *nats.Conn, o CheckOptions, report func(Finding)) error {
	if o.Tables < 1 || o.Tables > flow.AllTables || o.Slots < 4 || o.Slots > tcam.MaxCapacity {
		return fmt.Errorf("a check uses 1 to %d tables of 4 to %d slots", flow.AllTables, tcam.MaxCapacity)
	}
	client, err := newClient(nc, o.Name, o.Timeout, func() error { return nil })
	if err != nil {
		return err
	}
	defer client.close()
	first, err := client.page(ctx, 0)
	if err != nil {
		return err
	}
	if len(first.Entries) > 0 {
		return errors.New("the chip holds entries, and a check would destroy them: use an empty chip that nothing serves")
	}
	// An owner's generation counts microseconds. Ours is far lower, so that a
	// check can never shut an owner out, and yet higher than an earlier check's.
	c := &checker{client: client, CheckOptions: o, generation: uint64(time.Now().UnixMilli()), want: map[[2]int]entry{}}
	if err := c.open(ctx, c.generation); err != nil {
		return fmt.Errorf("%w; if the switch has been served, stop serving it and restart the driver", err)
	}
	for _, demand := range demands {
		err := demand.run(c, ctx)
		if ctx.Err() == nil {
			report(Finding{demand.what, err, demand.advised})
		}
		if err := c.empty(context.WithoutCancel(ctx)); err != nil {
			return fmt.Errorf("the chip may still hold entries for 198.18.0.0/15: %w", err)
		}
		if ctx.Err() != nil {
			return ctx.Err()
		}
	}
	return nil
}

// empty clears whatever a check has left.
func (c *checker) empty(ctx context.Context) error {
	if err := c.open(ctx, c.generation); err != nil {
		return err
	}
	held, _ := c.read(ctx) // if that fails, what we wrote is still cleared
	var ops []tcam.Op
	for _, e := range slices.AppendSeq(held, maps.Values(c.want)) {
		ops = append(ops, c.clear(int(e.Table), e.Slot))
	}
	_, err := c.run(ctx, ops)
	return err
}

// write returns the write of a new rule, and expects it to be done.
func (c *checker) write(table, slot int) tcam.Op {
	c.written++
	m := must.Get(flow.ParseMod(fmt.Sprintf(sampleRules[c.written%len(sampleRules)], c.written%65536)))
	m.Table = uint8(table)
	c.want[[2]int{table, slot}] = entry{m.Table, slot, m.Rule.String()}
	return tcam.Op{Kind: tcam.Write, Table: m.Table, Slot: slot, Rule: &m.Rule}
}

// clear returns a clear, and expects it to be done.
func (c *checker) clear(table, slot int) tcam.Op {
	delete(c.want, [2]int{table, slot})
	return tcam.Op{Kind: tcam.Clear, Table: uint8(table), Slot: slot}
}

func (c *checker) wanted() []entry {
	return slices.SortedFunc(maps.Values(c.want), func(a, b entry) int { return cmp.Or(cmp.Compare(a.Table, b.Table), a.Slot-b.Slot) })
}

// try runs operations, and compares the chip with what is expected.
func (c *checker) try(ctx context.Context, ops ...tcam.Op) error {
	if _, err := c.run(ctx, ops); err != nil {
		return err
	}
	held, err := c.read(ctx)
	if err != nil {
		return err
	}
	return compare(held, c.wanted())
}

func compare(got, want []entry) error {
	for i := range min(len(got), len(want)) {
		if got[i] != want[i] {
			return fmt.Errorf("read gave table %d, slot %d, %.200q in place of table %d, slot %d, %q",
				got[i].Table, got[i].Slot, got[i].Flow, want[i].Table, want[i].Slot, want[i].Flow)
		}
	}
	if len(got) != len(want) {
		return fmt.Errorf("read gave %d entries in place of %d", len(got), len(want))
	}
	return nil
}
