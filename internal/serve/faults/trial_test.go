//go:build linux

package faults

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"tailor/flow"
	"tailor/internal/bus"
	"tailor/internal/must"
	"tailor/internal/testing/flowtest"
	"tailor/internal/testing/testenv"
)

// A trial publishes to switch s1 while faults strike. A second bridge, the
// oracle, is given each acknowledged message once, by ovs-ofctl.
type trial struct {
	*testing.T
	rng    *rand.Rand // for the faults
	mods   *rand.Rand
	ovs    *testenv.OVS
	oracle *testenv.OVS
	bridge string
	cable  *cable
	// dialsIn says that the switch comes by way of --accept.
	dialsIn bool
	// driven says that the switch is a chip with a driver.
	driven bool
	// renumbered says that the switch has priorities of tailor's choosing.
	renumbered bool

	conn    *bus.Conn
	js      jetstream.JetStream
	echo    *nats.Subscription
	echoed  uint64
	elects  bool   // NATS itself may repeat an echo when a stream changes leader
	sent    []sent // message i+1 of the queue
	checked int
	refused atomic.Int64
}

type sent struct {
	lines []string
	bad   int // the line that the switch must reject, or 0
	// retryOf is the number of the message that this one repeats. A restarted
	// server forgets the ids of trimmed messages, and then stores a retry again.
	retryOf int
}

func newTrial(t *testing.T) *trial {
	tr := &trial{T: t, rng: rand.New(rand.NewPCG(*seed, 1)), mods: rand.New(rand.NewPCG(*seed, 2))}
	tr.ovs, tr.oracle = testenv.StartOVS(t), testenv.StartOVS(t)
	tr.oracle.AddBridge("br")
	tr.bridge = tr.ovs.AddBridge("br", "other-config:datapath-id="+nameOf(1))
	tr.cable = newCable(t, tr.bridge)
	t.Parallel()
	return tr
}

func (t *trial) serve(flags ...string) *process {
	if t.driven {
		return serve(t, append(flags, "--switch=s1=driver", "--capacity=2048", "--queue-mb=2")...)
	}
	if t.dialsIn {
		port, config := testenv.FreePort(), testenv.WriteFile(t, "version: 1\nswitches: {s1: {dpid: 1}}")
		t.cable.dial(t, t.bridge, "127.0.0.1:"+port)
		return serve(t, append(flags, "--accept=ptcp:"+port, "--config="+config, "--queue-mb=2")...)
	}
	return serve(t, append(flags, "--switch=s1="+t.cable.address, "--queue-mb=2")...)
}

func (t *trial) join(urls string) {
	t.conn = dial(t, urls)
	t.js = must.Get(jetstream.New(t.conn.NATS()))
	t.echo = must.Get(t.conn.NATS().SubscribeSync("tailor.results.s1"))
	t.await("s1 is connected", func(st bus.Status) bool { return st.Connection == bus.Connected })
}

func (t *trial) await(what string, ok func(bus.Status) bool) (st bus.Status) {
	t.Helper()
	eventually(t, what, func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		var err error
		st, err = t.conn.Status(ctx, "s1")
		return err == nil && ok(st)
	})
	return st
}

// progress waits until more messages have their results.
func (t *trial) progress() {
	t.Helper()
	from := t.await("there is a status", func(bus.Status) bool { return true }).Position
	t.await("messages are answered again", func(st bus.Status) bool { return st.Position > from })
}

func (t *trial) dawdle(most time.Duration) { time.Sleep(time.Duration(t.rng.Int64N(int64(most)))) }

// message makes mods that mostly are not idempotent, on few enough rules that
// they depend on one another. Each also leaves a mark that lasts a while, so
// that no loss is covered up by later messages.
func (t *trial) message(n int) (m sent) {
	r := t.mods
	for range 1 + r.IntN(30) {
		match := fmt.Sprintf("table=%d,ip,nw_dst=10.%d.%d.0/%d", r.IntN(2), r.IntN(4), r.IntN(4), 16+8*r.IntN(2))
		key, port, cookie := fmt.Sprintf("%s,priority=%d", match, r.IntN(6)), 1+r.IntN(8), r.IntN(4)
		line := fmt.Sprintf("add %s,cookie=%d actions=output:%d", key, cookie, port)
		switch r.IntN(16) {
		case 0:
			line = fmt.Sprintf("delete %s,out_port=%d", match, port)
		case 1:
			line = fmt.Sprintf("delete %s,cookie=%d/-1", match, cookie)
		case 2:
			line = fmt.Sprintf("modify %s,cookie=%d/1 actions=output:%d", match, cookie&1, port)
		case 3, 4:
			line = fmt.Sprintf("modify_strict %s actions=output:%d", key, port)
		case 5, 6:
			line = "delete_strict " + key
		case 7:
			line = "barrier"
		}
		m.lines = append(m.lines, line)
	}
	m.lines = append(m.lines, fmt.Sprintf("add table=2,reg0=%d actions=drop", n), fmt.Sprintf("delete_strict table=2,reg0=%d", max(0, n-2000)))
	if r.IntN(10) == 0 && !t.driven {
		m.lines = append(m.lines, fmt.Sprintf("add table=3,reg0=%d actions=group:99", n))
		m.bad = len(m.lines)
	}
	return m
}

// during publishes for as long as faults runs, and then checks the outcome.
func (t *trial) during(faults func()) {
	t.Helper()
	ctx, stop := context.WithCancel(t.Context())
	var publisher sync.WaitGroup
	publisher.Go(func() {
		for ; ctx.Err() == nil; time.Sleep(2 * time.Millisecond) {
			if err := t.publish(); err != nil {
				t.Errorf("publish: %v", err)
				return
			}
		}
	})
	defer publisher.Wait()
	defer stop()
	faults()
	stop()
	publisher.Wait()
	if t.Failed() {
		t.FailNow()
	}
	t.await("every message is answered", func(st bus.Status) bool { return st.Position >= uint64(len(t.sent)) && st.Connection == bus.Connected })
	t.checkResults()
	t.checkTable()
	t.checked = len(t.sent)
}

// publish sends the next message, and now and then sends it twice.
func (t *trial) publish() error {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	n := len(t.sent) + 1
	m, last := t.message(n), n
	for copies := 1 + t.mods.IntN(5)/4; copies > 0; {
		seq, err := t.conn.Publish(ctx, "s1", bus.Message{ID: fmt.Sprint("m", n), Data: []byte(strings.Join(m.lines, "\n"))})
		switch {
		case errors.Is(err, bus.ErrFull) && ctx.Err() == nil:
			t.refused.Add(1)
			time.Sleep(20 * time.Millisecond)
		case err != nil:
			return err
		case seq < uint64(n):
			return fmt.Errorf("message %d is stored as number %d", n, seq)
		default:
			last, copies = max(last, int(seq)), copies-1
		}
	}
	for t.sent = append(t.sent, m); len(t.sent) < last; {
		t.Logf("message %d is stored again, and must have no effect", n)
		t.sent = append(t.sent, sent{retryOf: n})
	}
	return nil
}

// checkResults wants one stored result for each message, which is right, and
// none repeated to a plain subscriber.
func (t *trial) checkResults() {
	t.Helper()
	var stream jetstream.Stream
	eventually(t, "the results can be read", func() bool {
		stream, _ = t.js.Stream(t.Context(), "TAILOR_RESULTS_s1")
		return stream != nil
	})
	if last := stream.CachedInfo().State.LastSeq; last != uint64(len(t.sent)) {
		t.Fatalf("%d messages have %d results", len(t.sent), last)
	}
	for i := t.checked; i < len(t.sent); i++ {
		var stored *jetstream.RawStreamMsg
		eventually(t, "a result is read", func() bool {
			stored, _ = stream.GetMsg(t.Context(), uint64(i+1))
			return stored != nil
		})
		var r bus.Result
		must.Do(json.Unmarshal(stored.Data, &r))
		first := cmp.Or(t.sent[i].retryOf, i+1)
		m := t.sent[first-1]
		applied := len(m.lines) - strings.Count(strings.Join(m.lines, " "), "barrier") - min(m.bad, 1)
		if r.ID != fmt.Sprint("m", first) || r.DuplicateOf != uint64(t.sent[i].retryOf) || r.Seq != uint64(i+1) || r.Applied != applied || r.OK != (m.bad == 0) || (!r.OK && r.Errors[0].Line != m.bad) {
			t.Fatalf("message %d, of %d good mods and bad line %d, has the result %s", i+1, applied, m.bad, stored.Data)
		}
	}
	for m, err := t.echo.NextMsg(0); err == nil; m, err = t.echo.NextMsg(0) {
		var r bus.Result
		must.Do(json.Unmarshal(m.Data, &r))
		if r.Seq <= t.echoed && !t.elects {
			t.Fatalf("a subscriber got result %d after %d", r.Seq, t.echoed)
		}
		t.echoed = r.Seq
	}
}

// checkOrder wants the switch to hold the oracle's rules, and those of one match in the same order.
func (t *trial) checkOrder() {
	t.Helper()
	list := func(ovs *testenv.OVS) []string {
		rules := flowtest.Mods(strings.Join(ovs.Dump("br"), "\n"))
		slices.SortFunc(rules, func(a, b *flow.Mod) int {
			return cmp.Or(int(a.Table)-int(b.Table), strings.Compare(a.Match.String(), b.Match.String()), int(a.Priority)-int(b.Priority))
		})
		for _, r := range rules {
			r.Priority = 0
		}
		return strings.Split(flowtest.Text(rules), "\n")
	}
	got, want := list(t.ovs), list(t.oracle)
	if slices.Equal(got, want) {
		return
	}
	at := 0
	for got[at] == want[at] { // each list ends in an empty line
		at++
	}
	match := flowtest.Mod(cmp.Or(got[at], want[at])).Match.String()
	t.Logf("the switch has\n%s\nthe oracle has\n%s", t.ovs.Ofctl("dump-flows", "br", match), t.oracle.Ofctl("dump-flows", "br", match))
	t.Fatalf("the switch holds %d rules and the oracle %d; it has %q in the place of %q", len(got)-1, len(want)-1, got[at], want[at])
}

func (t *trial) checkTable() {
	t.Helper()
	var text strings.Builder
	for _, m := range t.sent[t.checked:] {
		for i, line := range m.lines {
			if line != "barrier" && i+1 != m.bad {
				text.WriteString(line + "\n")
			}
		}
	}
	t.oracle.Ofctl("add-flows", "br", testenv.WriteFile(t, text.String()))
	want := testenv.WriteFile(t, strings.Join(t.oracle.Dump("br"), "\n"))
	got := "br"
	if t.renumbered {
		got = testenv.WriteFile(t, string(must.Get(t.conn.Dump(t.Context(), "s1")).Text))
		t.checkOrder()
	}
	if t.driven {
		got = testenv.WriteFile(t, t.slots())
	}
	if diff := t.ovs.Diff(got, want); diff != "" {
		t.Fatalf("after %d messages the switch (-) differs from the oracle (+):\n%s", len(t.sent), diff)
	}
	t.Logf("%d messages: the table and the results are right", len(t.sent))
}
