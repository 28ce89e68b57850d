package proxy_test

import (
	"encoding/json"
	"slices"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"tailor/internal/bus"
	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
	"tailor/internal/openflow/oftest"
	"tailor/internal/proxy/relay"
	"tailor/internal/serve"
	"tailor/internal/testing/testenv"
)

// A slowDisk plays a proxy whose messages take as long to be stored as the test likes.
type slowDisk struct {
	*chain
	replies *nats.Subscription
	offset  int
}

const slowSession = "slow"

func newSlowDisk(c *chain) *slowDisk {
	nc := c.bus.NATS()
	d := &slowDisk{chain: c, replies: must.Get(nc.SubscribeSync(relay.ReplySubject("s1", slowSession)))}
	open := must.Get(json.Marshal(relay.Request{Op: relay.Open, Session: slowSession, Version: ofp.V13}))
	must.Get(nc.Request(relay.RequestSubject("s1"), open, time.Minute))
	d.store(ofp.New(ofp.V13, ofp.TypeBarrierRequest, 1, nil))
	d.awaitBarrier()
	return d
}

func (d *slowDisk) sendEarly(body []byte) {
	relay.Early{Session: slowSession, Offset: d.offset, Data: body}.Send(d.bus.NATS(), "s1")
}

func (d *slowDisk) store(body []byte) {
	must.Get(d.bus.Publish(d.Context(), "s1", bus.Message{Session: slowSession, Data: body}))
	d.offset += len(body)
}

func (d *slowDisk) awaitBarrier() {
	d.Helper()
	if reply := ofp.Message(must.Get(d.replies.NextMsg(time.Minute)).Data); reply.Type() != ofp.TypeBarrierReply {
		d.Fatalf("got %v in the place of a barrier's reply", reply.Type())
	}
}

func TestAModGoesAheadOfTheDiskAndItsBarrierDoesNot(t *testing.T) {
	ovs := testenv.StartOVS(t)
	address := ovs.AddBridge("br")
	direct, d := oftest.Dial(t, address, ofp.V13), newSlowDisk(newChain(t, address, serve.Settings{}))
	barrier := ofp.New(ofp.V13, ofp.TypeBarrierRequest, 2, nil)
	body := slices.Concat(direct.Mod(1, "ip,actions=drop"), oftest.Probe(ofp.V13, [4]byte{10, 0, 0, 1}), barrier)
	packets := func() uint64 {
		if flows := direct.Flows(); len(flows) > 0 {
			return flows[0].Packets
		}
		return 0
	}
	d.sendEarly(body)
	eventually(t, "the packet has met the rule", func() bool { return packets() == 1 })
	if m, err := d.replies.NextMsg(50 * time.Millisecond); err == nil {
		t.Fatalf("%v came before anything was stored", ofp.Message(m.Data).Type())
	}
	d.store(body)
	d.awaitBarrier()
	if n := packets(); n != 1 {
		t.Errorf("the packet was sent %d times", n)
	}
}

func TestTheQueueDecidesTheOrderOfAnEarlyMod(t *testing.T) {
	ovs := testenv.StartOVS(t)
	address := ovs.AddBridge("br")
	direct, d := oftest.Dial(t, address, ofp.V13), newSlowDisk(newChain(t, address, serve.Settings{}))
	body := slices.Concat(direct.Mod(1, "ip,actions=output:1"), ofp.New(ofp.V13, ofp.TypeBarrierRequest, 2, nil))
	d.sendEarly(body)
	eventually(t, "the rule is there", func() bool { return len(direct.Flows()) == 1 })
	must.Get(d.bus.Publish(t.Context(), "s1", bus.Message{Data: []byte("ip,actions=output:2")}))
	d.store(body)
	d.awaitBarrier()
	equal(t, "the switch", table(direct), []string{"ip actions=output:1"})
	equal(t, "tailor's copy", d.table(), table(direct))
}
