package proxy_test

import (
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"

	"tailor/internal/bus"
	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
	"tailor/internal/openflow/oftest"
	"tailor/internal/pipeline"
	"tailor/internal/serve"
	"tailor/internal/testing/testenv"
)

func observing(s serve.Settings) serve.Settings {
	s.Observe = new(true)
	return s
}

func (c *chain) observed() *bus.Observed { return must.Get(c.bus.Status(c.Context(), "s1")).Observed }

// overhear returns a function that gives what has reached the switch since it was last called. It leaves
// out echoes, and the reads of an audit with their barriers: the recorded controllers use lower transaction ids.
func overhear(tap *oftest.Tap) (heard func() []ofp.Message) {
	const firstOwnXID = 0x7a00_0000
	var mu sync.Mutex
	var all []ofp.Message
	var reads int
	tap.Watch.Store(new(func(m ofp.Message) {
		mu.Lock()
		defer mu.Unlock()
		isOwn := m.XID()>>24 == firstOwnXID>>24
		switch kind := m.Type(); {
		case kind == ofp.TypeEchoRequest || kind == ofp.TypeEchoReply:
		case kind == ofp.TypeMultipartRequest && (isOwn || ofp.AsksForAggregate(m)):
			reads++
		case kind == ofp.TypeBarrierRequest && isOwn && reads > 0:
			reads--
		default:
			all = append(all, slices.Clone(m))
		}
	}))
	return func() (since []ofp.Message) {
		mu.Lock()
		defer mu.Unlock()
		since, all = all, nil
		return since
	}
}

// dialIn has the switch behind a tap dial a serve.
func dialIn(t *testing.T, tap *oftest.Tap, settings serve.Settings) *chain {
	port := testenv.FreePort()
	c := startServe(t, serve.Config{}, "ptcp:"+port, settings)
	sw, tailor := must.Get(net.Dial("tcp", strings.TrimPrefix(tap.Addr, "tcp:"))), must.Get(net.Dial("tcp", "127.0.0.1:"+port))
	var copying sync.WaitGroup
	copying.Go(func() { _, _ = io.Copy(sw, tailor) })
	copying.Go(func() { _, _ = io.Copy(tailor, sw) })
	t.Cleanup(func() { c.stop(); sw.Close(); tailor.Close(); copying.Wait() })
	c.awaitSwitch()
	return c
}

func TestObservingRecordedSessions(t *testing.T) {
	faucet, ovn := []string{"faucet-1start", "faucet-2reload", "faucet-3restart"}, []string{"ovn-1build", "ovn-2acl-lb", "ovn-3teardown", "ovn-4restart-controller"}
	on := new(true)
	for _, c := range []struct {
		name     string
		version  ofp.Version
		steps    []string
		settings serve.Settings
		dialsIn  bool
	}{
		{"Faucet, exclusive", ofp.V13, faucet, serve.Settings{Exclusive: on, MergeBarriers: on}, false},
		{"Faucet, renumbered", ofp.V13, faucet, serve.Settings{Renumber: on, MergeBarriers: on, Plan: pipeline.Settings{Profile: "hp-procurve"}}, true},
		{"OVN", ofp.V15, ovn, serve.Settings{Exclusive: on, MergeBarriers: on}, false},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			ovs := testenv.StartOVS(t)
			tap, liveTap := oftest.StartTap(t, ovs.AddBridge("observed")), oftest.StartTap(t, ovs.AddBridge("live"))
			directTap := oftest.StartTap(t, ovs.AddBridge("direct"))
			var trial *chain
			if c.dialsIn {
				trial = dialIn(t, tap, observing(c.settings))
			} else {
				trial = newChain(t, tap.Addr, observing(c.settings))
			}
			direct, observed := oftest.Dial(t, directTap.Addr, c.version), trial.control(c.version)
			realRun := newChain(t, liveTap.Addr, c.settings)
			live := realRun.control(c.version)
			observed.Sync() // its connection to the switch has been made
			direct.Sync()
			got, want := overhear(tap), overhear(directTap)
			for _, step := range c.steps {
				messages := recorded(t, step)
				equal(t, step+": errors", errorsIn(observed.Sync(messages...)), errorsIn(direct.Sync(messages...)))
				if got, want := dump(got()), dump(want()); !slices.Equal(got, want) || len(got) < len(messages) {
					t.Fatalf("%s: the switch got %d messages, and directly %d, or other bytes", step, len(got), len(want))
				}
				live.Sync(messages...)
			}
			sent := float64(liveTap.FlowMods.Load())
			t.Logf("a real run sent %v, and would_send is %d so far", sent, trial.observed().WouldSend)
			eventually(t, "would_send is within 5% of a real run", func() bool {
				would := float64(trial.observed().WouldSend)
				return would >= 0.95*sent && would <= 1.05*sent
			})
			if o := trial.observed(); int64(o.Mods) != directTap.FlowMods.Load() || len(o.Unsafe) > 0 || o.WouldMS <= 0 || o.DirectMS <= 0 {
				t.Errorf("the controller sent %d mods", directTap.FlowMods.Load())
			}
			equal(t, "tailor's copy", trial.table(), realRun.table())
			for _, run := range []*chain{trial, realRun} {
				if differences := must.Get(serve.Diff(t.Context(), run.bus, "s1")); len(differences) > 0 {
					t.Errorf("diff finds %d differences, such as %+v", len(differences), differences[0])
				}
			}
		})
	}
}

func TestObservingRestoresNothingAndGoingLiveAdopts(t *testing.T) {
	t.Parallel()
	ovs := testenv.StartOVS(t)
	address := ovs.AddBridge("br")
	tap, direct := oftest.StartTap(t, address), oftest.Dial(t, address, ofp.V13)
	config, settings := serve.Config{Data: t.TempDir()}, serve.Settings{Exclusive: new(true)}
	run := func(s serve.Settings, mods ...string) {
		c := startServe(t, config, tap.Addr, s)
		c.awaitSwitch()
		c.control(ofp.V13).Apply(mods...)
		c.stop()
	}
	run(settings, "priority=1,arp,actions=drop")
	direct.Apply("delete")
	run(observing(settings), "priority=2,tcp,actions=drop")
	direct.Apply("priority=3,udp,actions=drop")
	want := table(direct)
	run(settings)
	equal(t, "the table", table(direct), want)
	if n := tap.FlowMods.Load(); n != 2 || len(want) != 2 {
		t.Errorf("the switch got %d mods and holds %q; want only the controller's two", n, want)
	}
}

func TestObservingFindsWhatIsUnsafe(t *testing.T) {
	if testing.Short() {
		t.Skip("it waits for two audits")
	}
	t.Parallel()
	address := testenv.StartOVS(t).AddBridge("br")
	c := newChain(t, address, observing(serve.Settings{Renumber: new(true)}))
	controller := c.control(ofp.V14)
	inBundle := func(m ofp.Message) ofp.Message { return must.Get(ofp.BundleAdd{ID: 1, Message: m}.Append(nil)) }
	mods := controller.Mods("priority=5,tcp,actions=drop", "modify tcp,actions=output:1")
	controller.Sync(ofp.BundleControl{ID: 1, Op: ofp.BundleOpen}.Encode(ofp.V14, 7), inBundle(mods[0]), inBundle(mods[1]),
		ofp.BundleControl{ID: 1, Op: ofp.BundleCommit}.Encode(ofp.V14, 8))
	const flowMonitor = 16
	controller.Sync(ofp.MultipartRequest(ofp.V14, 9, flowMonitor, nil))
	oftest.Dial(t, address, ofp.V13).Apply("priority=9,udp,actions=drop")
	eventually(t, "there are three findings", func() bool { return len(c.observed().Unsafe) == 3 })
	for i, want := range []string{"without tailor, as in priority=9,udp", "non-strict mod", "flow monitor"} {
		if got := c.observed().Unsafe[i]; !strings.HasPrefix(got, "--renumber is unsafe") || !strings.Contains(got, want) {
			t.Errorf("%q does not say %q", got, want)
		}
	}
}
