// Package oftest helps tests that speak OpenFlow: a scripted controller, and a
// tap that watches or disturbs what a switch is sent.
package oftest

import (
	"context"
	"encoding/binary"
	"io"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"tailor/internal/openflow/ofconn"
	"tailor/internal/openflow/ofp"
)

// A Tap stands in front of a switch, to count what reaches it and to make it misbehave.
type Tap struct {
	Addr string // dial this in place of the switch

	// FlowMods counts the flow-mods that have passed, in bundles or not.
	FlowMods atomic.Int64
	// Bundled counts those in bundles.
	Bundled atomic.Int64
	// Reorder makes the switch run the flow-mods, group-mods and meter-mods
	// between two barriers in reverse, as OpenFlow allows.
	Reorder atomic.Bool
	// DropBundle makes the switch give up, with an error, the bundle that the
	// next mod is added to.
	DropBundle atomic.Bool
	// Plain makes the switch refuse every extension's messages, and take the
	// cookie -1 of an OpenFlow 1.0 modify for an ordinary one.
	Plain atomic.Bool
	// DropBarriers makes the switch miss barrier requests.
	DropBarriers atomic.Bool
	// Hang makes it miss everything.
	Hang atomic.Bool
	// Watch, if set, is shown each message on its way to the switch. It must not keep it.
	Watch atomic.Pointer[func(ofp.Message)]
}

// StartTap relays every connection to the switch at address, until the test ends.
func StartTap(tb testing.TB, address string) *Tap {
	tb.Helper()
	front, err := ofconn.Open("ptcp:0", nil)
	if err != nil {
		tb.Fatal(err)
	}
	back, err := ofconn.Open(address, nil)
	if err != nil {
		tb.Fatal(err)
	}
	t := &Tap{Addr: front.Addr()}
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	tb.Cleanup(func() { cancel(); front.Close(); running.Wait() })
	running.Go(func() {
		for client, err := front.Connect(ctx); err == nil; client, err = front.Connect(ctx) {
			running.Go(func() { t.join(ctx, client, back) })
		}
	})
	return t
}

func (t *Tap) join(ctx context.Context, client net.Conn, back *ofconn.Endpoint) {
	defer client.Close()
	sw, err := back.Connect(ctx)
	if err != nil {
		return
	}
	hangUp := func() { _, _ = client.Close(), sw.Close() }
	defer context.AfterFunc(ctx, hangUp)()
	var both sync.WaitGroup
	both.Go(func() { _, _ = io.Copy(client, sw); hangUp() })
	both.Go(func() { t.pass(ofp.NewReader(client), sw); hangUp() })
	both.Wait()
}

func (t *Tap) pass(in *ofp.Reader, sw io.Writer) {
	var held []ofp.Message
	var out []byte
	for m, err := in.Next(); err == nil; m, err = in.Next() {
		t.count(m)
		if watch := t.Watch.Load(); watch != nil {
			(*watch)(m)
		}
		if t.Plain.Load() {
			dropExtensions(m)
		}
		switch kind := m.Type(); {
		case t.Hang.Load():
		case t.Reorder.Load() && (kind == ofp.TypeFlowMod || kind == ofp.TypeGroupMod || kind == ofp.TypeMeterMod):
			held = append(held, slices.Clone(m))
		case kind == ofp.TypeBundleAdd && t.DropBundle.Swap(false):
			add, _ := ofp.ParseBundleAdd(m)
			again := ofp.BundleControl{ID: add.ID, Op: ofp.BundleOpen, Flags: add.Flags} // which ends an open bundle
			out = slices.Concat(out, m, again.Encode(m.Version(), 0))
		case kind != ofp.TypeBarrierRequest:
			out = append(out, m...)
		case !t.DropBarriers.Load():
			for _, h := range slices.Backward(held) {
				out = append(out, h...)
			}
			out, held = append(out, m...), nil
		}
		if !in.Ready() {
			if _, err := sw.Write(out); err != nil {
				return
			}
			out = out[:0]
		}
	}
}

func dropExtensions(m ofp.Message) {
	const cookieAt = ofp.HeaderLen + 40
	switch {
	case ofp.Type(m[1]) == ofp.TypeExperimenter:
		copy(m[ofp.HeaderLen:], "none") // in place of the experimenter's id
	case m.Type() == ofp.TypeFlowMod && m.Version() == ofp.V10 && binary.BigEndian.Uint64(m[cookieAt:]) == 1<<64-1:
		m[cookieAt] = 0
	}
}

func (t *Tap) count(m ofp.Message) {
	if add, err := ofp.ParseBundleAdd(m); err == nil && add.Message.Type() == ofp.TypeFlowMod {
		t.Bundled.Add(1)
		m = add.Message
	}
	if m.Type() == ofp.TypeFlowMod {
		t.FlowMods.Add(1)
	}
}
