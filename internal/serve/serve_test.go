package serve

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"tailor/internal/bus"
	"tailor/internal/device/model"
	"tailor/internal/must"
	"tailor/internal/pipeline"
)

func rule(n int) string {
	return fmt.Sprintf("priority=%d,ip,nw_dst=10.%d.%d.%d actions=output:1", 1+n%1000, n>>16, n>>8&255, n&255)
}

func rules(from, to int) (lines []string) {
	for n := from; n < to; n++ {
		lines = append(lines, rule(n))
	}
	return lines
}

func TestPlainClientGetsOneResultForEachMessage(t *testing.T) {
	s := start(t, Config{Switches: map[string]Switch{"s1": {Address: model.Address, Settings: Settings{Plan: pipeline.Settings{Capacity: 2}}}}})
	r := dial(t, s.URL())
	results := must.Get(r.NATS().SubscribeSync("tailor.results.s1"))
	for _, tc := range []struct{ message, want string }{
		{rule(1), `"seq":1,"ok":true,"applied":1,"errors":[]}`},
		{rule(2) + "\nnw_dst=1.2.3.4 actions=drop", `"seq":2,"ok":false,"applied":0,"errors":[{"line":2,"code":"parse","message":"nw_dst needs`},
		{"", `"seq":3,"ok":true,"applied":0`},
		{"# two more\n" + rule(3) + "\n" + rule(4) + "\nbarrier", `"seq":4,"ok":false,"applied":1,"errors":[{"line":3,"code":"table_full"`},
	} {
		must.Do(r.NATS().Publish("tailor.mods.s1", []byte(tc.message)))
		if got := string(must.Get(results.NextMsgWithContext(r.ctx)).Data); !strings.Contains(got, tc.want) {
			t.Errorf("%q got %s, want %s", tc.message, got, tc.want)
		}
	}
	equal(t, r.table(), rule(3), rule(1))
	if st := r.status(); st.Rules != 2 || st.Occupancy != 1 || !strings.Contains(st.LastError, "full") || st.Owner == "" {
		t.Errorf("status: %+v", st)
	}
	if dead := must.Get(r.DeadLetters(r.ctx, "s1")); len(dead) != 1 || dead[0].Seq != 2 || !strings.HasPrefix(string(dead[0].Data), rule(2)) {
		t.Errorf("dead letters: %+v", dead)
	}
	for name, want := range map[string]float64{
		"tailor_messages_total": 4, "tailor_dead_letters_total": 1, "tailor_mods_in_total": 3, "tailor_mods_out_total": 2,
		"tailor_mods_rejected_total": 1, "tailor_tcam_writes_total": 2, "tailor_occupancy_ratio": 1, "tailor_switch_connected": 1,
	} {
		if got := s.metric(name); got != want {
			t.Errorf("%s is %v, want %v", name, got, want)
		}
	}
	if code, _ := get(s.MetricsURL() + "/healthz"); code != http.StatusOK {
		t.Errorf("/healthz answers %d", code)
	}
}

func TestDrainFinishesTheQueueAndRestartKeepsTheTable(t *testing.T) {
	c := Config{Data: t.TempDir(), Switches: map[string]Switch{"s1": {Address: model.Address}}}
	s := start(t, c)
	r := dial(t, s.URL())
	r.awaitConnected()
	for n := range 50 {
		r.publish(strings.Join(rules(200*n, 200*n+200), "\n"))
	}
	s.stop()

	s = start(t, c)
	r = dial(t, s.URL())
	if got := len(r.table()); got != 10_000 || s.metric("tailor_mods_in_total") != 0 {
		t.Errorf("the restart has %d rules and ran %v mods, want 10000 and none", got, s.metric("tailor_mods_in_total"))
	}
}

func TestQueueIsFreedBehindCheckpoints(t *testing.T) {
	s := start(t, Config{QueueMB: 2, Switches: map[string]Switch{"s1": {Address: model.Address}}})
	r := dial(t, s.URL())
	padding := strings.Repeat("# "+strings.Repeat("x", 1000)+"\n", 300)
	for n := range 30 { // four times what the queue holds
		eventually(t, "the queue has room", func() bool {
			_, err := r.Publish(r.ctx, "s1", bus.Message{Data: []byte(padding + rule(n))})
			return err == nil
		})
	}
	eventually(t, "all are applied", func() bool { return r.status().Rules == 30 })
}

func TestHardTimeoutSurvivesRestart(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s := r.serve(model.Address, Settings{})
	r.apply("hard_timeout=1,priority=1 actions=drop", "hard_timeout=900,priority=2 actions=drop")
	eventually(t, "the rule expires", func() bool { return r.status().Rules == 1 })
	r.apply("hard_timeout=1,priority=3 actions=drop")
	s.stop()
	time.Sleep(time.Second)
	r.serve(model.Address, Settings{})
	if got := r.table(); len(got) != 1 || !strings.Contains(got[0], "hard_timeout=900") {
		t.Errorf("the table is %q", got)
	}
}

func TestARollingRestartMovesASwitchOnlyWhenItsOwnerStops(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	c := Config{NATS: bus.Options{URL: r.url}, Lease: time.Minute, Switches: map[string]Switch{
		"s1": {Address: model.Address}, "s2": {Address: model.Address},
	}}
	owned := func(s running) (n int) {
		for _, o := range s.allOwners() {
			if o.status().Connection == bus.Connected {
				n++
			}
		}
		return n
	}
	a := start(t, c)
	r.apply(rule(1))
	eventually(t, "the first has both", func() bool { return owned(a) == 2 })
	for range 2 {
		b := start(t, c)
		time.Sleep(4 * rosterEvery) // time to do harm
		r.apply(rule(2))
		if n := a.metric("tailor_recoveries_total"); n != 1 || owned(a) != 2 {
			t.Fatalf("beside a new process the owner has %d switches, and has taken s1 up %v times", owned(a), n)
		}
		a.stop()
		eventually(t, "the second has both", func() bool { return owned(b) == 2 })
		a = b
	}
	equal(t, r.table(), rule(2), rule(1))
}

func TestEmbeddingServerKeepsItsSwitchWhenOthersJoin(t *testing.T) {
	t.Parallel()
	host := start(t, Config{Switches: map[string]Switch{"s1": {Address: model.Address}}})
	r := dial(t, host.URL())
	r.awaitConnected()
	start(t, Config{NATS: bus.Options{URL: r.url}, Lease: time.Second, Switches: map[string]Switch{"s2": {Address: model.Address}}})
	time.Sleep(1500 * time.Millisecond) // past the lease that the guest has set
	r.apply(rule(1))
	if n := host.metric("tailor_recoveries_total"); n != 1 {
		t.Errorf("the switch was taken up %v times", n)
	}
}

func TestAbsentSwitchHoldsUpOnlyItself(t *testing.T) {
	s := start(t, Config{QueueMB: 2, Switches: map[string]Switch{"s1": {Address: model.Address}, "away": {Address: "ptcp:0"}}})
	r := dial(t, s.URL())
	var err error
	accepted := -1
	for ; err == nil; accepted++ {
		_, err = r.Publish(r.ctx, "away", bus.Message{Data: make([]byte, 500_000)})
	}
	st := must.Get(r.Served(r.ctx, "away"))
	if !strings.Contains(err.Error(), "the queue is full") || st.Lag != uint64(accepted) || st.Connection != bus.Connecting {
		t.Errorf("after %d messages: %v; status %+v", accepted, err, st)
	}
	r.apply(rule(1))
}

// A restarted NATS server has forgotten the ids of the messages that were trimmed.
func TestRetryAfterRestartHasNoEffect(t *testing.T) {
	c := Config{Data: t.TempDir(), Switches: map[string]Switch{"s1": {Address: model.Address}}}
	add := bus.Message{ID: "once", Data: []byte(rule(1) + "\n" + rule(2))}
	s := start(t, c)
	r := dial(t, s.URL())
	must.Get(r.Publish(r.ctx, "s1", add))
	r.apply("delete_strict " + strings.TrimSuffix(rule(1), " actions=output:1"))
	s.stop()

	s = start(t, c)
	r = dial(t, s.URL())
	if got := r.result(must.Get(r.Publish(r.ctx, "s1", add))); !got.OK || got.Applied != 2 || got.DuplicateOf != 1 {
		t.Errorf("the retry's result is %+v, want that of message 1", got)
	}
	equal(t, r.table(), rule(2))

	// The next worker finds the retry in the queue, behind the checkpoint.
	next := &worker{owner: s.allOwners()[0], log: must.Get(s.store.OpenLog(r.ctx, "s1", 0))}
	ledger, _, err := next.readLedger(r.ctx, false)
	must.Do(err)
	if n := ledger.Table.Len(); n != 1 {
		t.Errorf("recovery finds %d rules, want 1", n)
	}
}
