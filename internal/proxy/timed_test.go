package proxy_test

import (
	"compress/gzip"
	"context"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"tailor/internal/bus"
	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
	"tailor/internal/openflow/oftest"
	"tailor/internal/serve"
	"tailor/internal/testing/testenv"
	"tailor/internal/wait"
)

// A burst is what a controller sent within one millisecond, so long after its step began.
type burst struct {
	at       time.Duration
	messages []ofp.Message
}

// timedFaucet returns the steps of a recording of Faucet, by their names.
func timedFaucet(t *testing.T) map[string][]burst {
	file := must.Get(os.Open(testenv.Data(t, "controllers", "faucet-timed.txt.gz")))
	defer file.Close()
	steps, name := map[string][]burst{}, ""
	for line := range strings.Lines(string(must.Get(io.ReadAll(must.Get(gzip.NewReader(file)))))) {
		first, second, _ := strings.Cut(strings.TrimSpace(line), " ")
		if first == "#" {
			name = second
			continue
		}
		at := time.Duration(must.Get(strconv.ParseFloat(first, 64))) * time.Millisecond
		if n := len(steps[name]); n == 0 || steps[name][n-1].at != at {
			steps[name] = append(steps[name], burst{at: at})
		}
		last := &steps[name][len(steps[name])-1]
		last.messages = append(last.messages, must.Get(hex.DecodeString(second)))
	}
	return steps
}

// traffic sends packets into port 1 of a bridge. Faucet's ACL permits half of them, which leave by port 2.
type traffic struct {
	ovs    *testenv.OVS
	bridge string
	wire   *oftest.Controller
	pairs  atomic.Int64
}

// The packets are told apart by their sizes.
const permittedSize, deniedSize = 64, 65

func newTraffic(t *testing.T, ovs *testenv.OVS, bridge string) (_ *traffic, address string) {
	address = ovs.AddBridge(bridge)
	for _, port := range []string{"1", "2"} {
		ovs.Run("ovs-vsctl", "add-port", bridge, bridge+port, "--", "set", "interface", bridge+port, "type=dummy", "ofport_request="+port)
	}
	return &traffic{ovs: ovs, bridge: bridge, wire: oftest.Dial(t, address, ofp.V13)}, address
}

func segmentTo(port uint16, size int) ofp.Message {
	frame := make([]byte, size)
	copy(frame, []byte{2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 0x08, 0x00, 0x45, 0, 0, 40, 0, 0, 0, 0, 64, 6, 0, 0, 10, 0, 0, 1, 10, 9, 24, 1})
	binary.BigEndian.PutUint16(frame[36:], port)
	frame[46] = 0x50 // the length of the header
	return ofp.PacketOut{Buffer: ofp.NoBuffer, InPort: 1, Actions: ofp.Output(ofp.V13, ofp.PortTable), Data: frame}.Encode(ofp.V13, 1)
}

// send sends a packet that only the ACL's last line permits, and one that a line before that denies.
func (tr *traffic) send() {
	must.Do(tr.wire.Write(slices.Concat(segmentTo(80, permittedSize), segmentTo(1096, deniedSize))))
	tr.pairs.Add(1)
}

// faults counts the permitted packets that have been lost, and the denied ones that have passed.
func (tr *traffic) faults() (lost, leaked int) {
	tr.wire.Sync()
	var packets, bytes int
	_, sent, _ := strings.Cut(tr.ovs.Ofctl("dump-ports", tr.bridge, "2"), "tx ")
	must.Get(fmt.Sscanf(sent, "pkts=%d, bytes=%d", &packets, &bytes))
	leaked = bytes - packets*permittedSize
	return int(tr.pairs.Load()) - (packets - leaked), leaked
}

// playTimed keeps a step's pauses, and calls inPause at the end of each.
func playTimed(c *oftest.Controller, step []burst, inPause func()) {
	for i, b := range step {
		if i > 0 {
			time.Sleep(b.at - step[i-1].at)
			inPause()
		}
		c.Send(b.messages...)
	}
	c.Sync()
}

func TestNoPacketNoticesFaucetsReloads(t *testing.T) {
	t.Parallel()
	steps, ovs := timedFaucet(t), testenv.StartOVS(t)
	directTraffic, address := newTraffic(t, ovs, "direct")
	direct := oftest.Dial(t, address, ofp.V13)
	traffic, address := newTraffic(t, ovs, "br")
	tap := oftest.StartTap(t, address)

	nats := must.Get(bus.Embed(bus.ServerOptions{Listen: "127.0.0.1:0"}))
	t.Cleanup(nats.Close)
	start := func() *chain {
		// The wait is long because a busy host stretches this test's own pauses.
		settings := serve.Settings{Renumber: new(true), MergeBarriers: new(true), ReloadWait: time.Minute}
		return startServe(t, serve.Config{NATS: bus.Options{URL: nats.URL()}}, tap.Addr, settings)
	}
	owner := start()
	owner.awaitSwitch()
	faucet := owner.control(ofp.V13)
	playTimed(faucet, steps["start"], func() {})
	playTimed(direct, steps["start"], func() {})

	stopTraffic := background(t, func(ctx context.Context) {
		for wait.For(ctx, time.Millisecond) {
			traffic.send()
		}
	})
	costs := func(what string, most int64, do func()) {
		t.Helper()
		before := tap.FlowMods.Load()
		do()
		if sent := tap.FlowMods.Load() - before; sent > most {
			t.Errorf("%s: %d flow-mods reached the switch, of at most %d", what, sent, most)
		}
	}
	for _, edit := range []string{"insert", "remove", "flip"} {
		costs(edit, 8, func() { playTimed(faucet, steps[edit], traffic.send) })
		playTimed(direct, steps[edit], func() { direct.Sync(); directTraffic.send(); directTraffic.wire.Sync() })
		equal(t, "the table after "+edit, table(faucet), table(direct))
	}
	reconnect := func() {
		faucet.Close()
		owner.awaitSwitch()
		faucet = owner.control(ofp.V13)
		playTimed(faucet, steps["restart"][1:], traffic.send) // without the wait for the features
	}
	costs("the controller's restart", 0, reconnect)
	costs("serve's restart", 0, func() {
		owner.stop()
		owner = start()
		reconnect()
	})
	costs("a rolling restart", 0, func() {
		for range 2 {
			next := start()
			faucet.Sync() // which fails if the new process has taken the switch
			owner.stop()
			owner = next
			reconnect()
		}
	})
	stopTraffic()

	equal(t, "the last table", table(faucet), table(direct))
	if lost, leaked := traffic.faults(); lost != 0 || leaked != 0 {
		t.Errorf("of %d packets of each kind, %d permitted ones were lost and %d denied ones passed", traffic.pairs.Load(), lost, leaked)
	}
	if lost, _ := directTraffic.faults(); lost == 0 {
		t.Error("no packet is lost without tailor either, so this test shows nothing")
	}
}

func TestAMonitorDoesNotEndAReload(t *testing.T) {
	t.Parallel()
	tap := oftest.StartTap(t, testenv.StartOVS(t).AddBridge("br"))
	chain := newChain(t, tap.Addr, serve.Settings{Exclusive: new(true), ReloadWait: time.Minute})
	rules := []string{"priority=2,tcp actions=drop", "priority=1,ip actions=output:1"}
	c := chain.control(ofp.V13)
	c.Apply(rules...)
	before := tap.FlowMods.Load()
	c.Send(append(c.Mods("delete", rules[0]), ofp.New(ofp.V13, ofp.TypeFeaturesRequest, 9, nil))...)
	c.Next() // so the reload has begun
	monitor := chain.control(ofp.V13)
	equal(t, "what the monitor reads", table(monitor), slices.Sorted(slices.Values(rules)))
	monitor.Close()
	c.Close() // nor does a controller that hangs up, and comes again
	chain.control(ofp.V13).Apply(append([]string{"delete"}, rules...)...)
	if sent := tap.FlowMods.Load() - before; sent != 0 {
		t.Errorf("%d flow-mods reached the switch", sent)
	}
}
