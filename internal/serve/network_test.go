package serve

import (
	"context"
	"errors"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"tailor/internal/bus"
	"tailor/internal/device/model"
	"tailor/internal/emulator"
	"tailor/internal/must"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/openflow/ofp"
	"tailor/internal/openflow/oftest"
	"tailor/internal/pipeline"
	"tailor/internal/testing/testenv"
	"tailor/internal/wait"
)

// accepting returns a configuration in which the switch with datapath id 1 dials in as s1.
func accepting(controllers ...string) Config {
	return Config{Accept: "ptcp:0", Controllers: controllers, Lease: time.Minute, Switches: map[string]Switch{"s1": {DatapathID: "1"}}}
}

var renumbering = Settings{Renumber: new(true), Plan: pipeline.Settings{Profile: "hp-procurve"}}

// A fakeSwitch is an emulator, which can also be asked directly.
type fakeSwitch struct {
	testing.TB
	*emulator.Emulator
	address string
}

func newSwitch(tb testing.TB, datapathID uint64) fakeSwitch {
	e := must.Get(emulator.New(emulator.Config{Config: pipeline.Config{Scheme: "plain"}, DatapathID: datapathID}))
	tb.Cleanup(func() { e.Close() })
	return fakeSwitch{tb, e, must.Get(e.Listen("ptcp:0", nil))}
}

// keepDialling has the switch dial a server again and again, until stop is called.
func (sw fakeSwitch) keepDialling(s running) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	to := must.Get(ofconn.Open(s.AcceptAddress(), nil))
	var dialling sync.WaitGroup
	dialling.Go(func() {
		for wait.For(ctx, 20*time.Millisecond) {
			if raw, err := to.Connect(ctx); err == nil {
				sw.ServeConn(ctx, raw)
				raw.Close()
			}
		}
	})
	stop = func() { cancel(); dialling.Wait() }
	sw.Cleanup(stop)
	return stop
}

func (sw fakeSwitch) priorities() (all []uint16) {
	for _, entry := range oftest.Dial(sw, sw.address, ofp.V13).Flows() {
		all = append(all, entry.Rule.Priority)
	}
	slices.Sort(all)
	return all
}

// A fakeController counts its connections, and those among them that were a switch's.
type fakeController struct {
	address               string
	stop                  func()
	mute                  atomic.Bool // it hangs up without a hello, as a balancer does before a dead controller
	connections, switches atomic.Int64
}

func newController(tb testing.TB) *fakeController {
	at := must.Get(ofconn.Open("ptcp:"+testenv.FreePort(), nil))
	ctx, cancel := context.WithCancel(context.Background())
	c := &fakeController{address: at.Addr(), stop: func() { cancel(); at.Close() }}
	tb.Cleanup(c.stop)
	go func() {
		for raw, err := at.Connect(ctx); err == nil; raw, err = at.Connect(ctx) {
			c.connections.Add(1)
			go c.attend(ctx, raw)
		}
	}()
	return c
}

func (c *fakeController) attend(ctx context.Context, raw net.Conn) {
	defer raw.Close()
	if c.mute.Load() {
		return
	}
	conn, err := ofconn.HandshakeSwitch(ctx, raw)
	if err != nil {
		return
	}
	c.switches.Add(1)
	context.AfterFunc(ctx, conn.Close)
	for err == nil {
		_, err = conn.Read()
	}
}

func (r *rig) await(connection string) {
	r.Helper()
	eventually(r, "s1 is "+connection, func() bool {
		status, err := r.Status(r.ctx, "s1")
		return err == nil && status.Connection == connection
	})
}

func TestAControllerSeesOneConnectionForEachSwitch(t *testing.T) {
	t.Parallel()
	r, controller := newRig(t), newController(t)
	c := accepting(controller.address)
	c.NATS.URL = r.url
	owner, standby := start(t, c), start(t, c)
	must.Do(must.Get(net.Dial("tcp", strings.TrimPrefix(owner.AcceptAddress(), "tcp:"))).Close()) // a health check
	eventually(t, "the health check is turned away", func() bool { return len(owner.refusals.recent()) == 1 })
	if n := controller.connections.Load(); n != 0 {
		t.Errorf("without a switch, the controller has had %d connections", n)
	}

	switches := []fakeSwitch{newSwitch(t, 1), newSwitch(t, 2), newSwitch(t, 3)}
	for _, sw := range switches {
		sw.keepDialling(owner)
	}
	eventually(t, "the controller has the switches", func() bool { return controller.switches.Load() == 3 })
	for _, sw := range switches {
		sw.keepDialling(standby)
	}
	eventually(t, "the standby has them too", func() bool { return len(standby.allOwners()) == 3 })
	time.Sleep(lookEvery) // time to do harm
	if n := controller.connections.Load(); n != 3 {
		t.Errorf("for 3 switches the controller has had %d connections", n)
	}
}

func TestAControllerThatNeverSaysHelloIsNotReached(t *testing.T) {
	t.Parallel()
	controller := newController(t)
	controller.mute.Store(true)
	s := start(t, accepting(controller.address))
	newSwitch(t, 1).keepDialling(s)
	eventually(t, "the switch is turned away", func() bool {
		return slices.ContainsFunc(s.refusals.recent(), func(r bus.Refusal) bool { return strings.Contains(r.Cause, "no controller can be reached") })
	})
	controller.mute.Store(false)
	eventually(t, "the controller has the switch", func() bool { return controller.switches.Load() == 1 })
}

func TestReleaseAndDumpWhileTheControllerIsDown(t *testing.T) {
	t.Parallel()
	controller, sw := newController(t), newSwitch(t, 1)
	c := accepting(controller.address)
	c.Data, c.Defaults = t.TempDir(), renumbering
	s := start(t, c)
	stopDialling := sw.keepDialling(s)
	r := dial(t, s.URL())
	r.await(bus.Connected)
	r.apply(rule(9), rule(99))
	if got := sw.priorities(); slices.Equal(got, []uint16{10, 100}) {
		t.Fatal("the switch is not renumbered")
	}
	controller.stop()
	stopDialling()
	s.stop()

	s = start(t, c) // it has never met the switch
	r = dial(t, s.URL())
	sw.keepDialling(s)
	other := newSwitch(t, 2)
	other.keepDialling(s)
	if got := must.Get(Dump(r.ctx, r.Conn, "s1")); string(got.Text) != rule(99)+"\n"+rule(9)+"\n" {
		t.Errorf("the stored table is\n%s", got.Text)
	}
	if _, err := Forget(r.ctx, r.Conn, "s1"); !errors.Is(err, ErrRenumbered) {
		t.Errorf("forgetting it: %v", err)
	}
	must.Do(r.Release(r.ctx, "s1"))
	if got := sw.priorities(); !slices.Equal(got, []uint16{10, 100}) {
		t.Errorf("the released switch has the priorities %v", got)
	}
	if names := must.Get(r.Switches(r.ctx)); len(names) != 1 {
		t.Errorf("a switch that was not invited has come in: %q", names)
	}
}

func TestTheStoredTableHasWhatFollowedTheCheckpoint(t *testing.T) {
	r := newRig(t)
	r.serve(model.Address, Settings{})
	r.apply(rule(1), rule(2))
	r.apply("delete_strict " + strings.TrimSuffix(rule(1), " actions=output:1"))
	if got := dumpOf(must.Get(storedTable(r.ctx, r.Conn, "s1"))); got.Position != 2 || string(got.Text) != rule(2)+"\n" {
		t.Errorf("after message %d it is\n%s", got.Position, got.Text)
	}
}

func TestReleaseWithNoServeRunning(t *testing.T) {
	t.Parallel()
	sw, name := newSwitch(t, 1), bus.DefaultName(1)
	c := Config{Accept: "ptcp:0", Data: t.TempDir(), Defaults: renumbering}
	s := start(t, c)
	stopDialling := sw.keepDialling(s)
	r := dial(t, s.URL())
	eventually(t, "the switch has a queue", func() bool {
		_, err := r.Publish(r.ctx, name, bus.Message{Data: []byte(rule(9) + "\n" + rule(99))})
		return err == nil
	})
	eventually(t, "it has the rules", func() bool { return must.Get(r.Status(r.ctx, name)).Rules == 2 })
	fails := func(o Offline, want string) {
		t.Helper()
		if err := o.Release(r.ctx, zerolog.Nop()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: got %v, want %q", o, err, want)
		}
	}
	right := Offline{Name: name, Data: c.Data, Address: sw.address}
	fails(right, "a running serve is using")
	s.stop()
	stopDialling()

	stranger := newSwitch(t, 2)
	fails(Offline{Name: name, Data: t.TempDir(), Address: sw.address}, "holds no data of tailor")
	fails(Offline{Name: "s1", Data: c.Data, Address: sw.address}, "has no switch s1, but these: "+name)
	fails(Offline{Name: name, Data: c.Data, Address: stranger.address}, "has datapath id 0x2, not 0x1")
	must.Do(right.Release(r.ctx, zerolog.Nop()))
	if got := sw.priorities(); !slices.Equal(got, []uint16{10, 100}) || len(stranger.priorities()) != 0 {
		t.Errorf("the released switch has the priorities %v, and another %v", got, stranger.priorities())
	}
	fails(right, ErrReleased.Error())
}

func TestAnAbsentSwitchKeepsItsSeriesUntilItIsForgotten(t *testing.T) {
	t.Parallel()
	sw, c := newSwitch(t, 1), accepting()
	c.Data = t.TempDir()
	s := start(t, c)
	r := dial(t, s.URL())
	isAtZero := func() {
		t.Helper()
		for _, name := range []string{"tailor_switch_owned", "tailor_switch_connected", "tailor_rules"} {
			if got := s.metric(name); got != 0 {
				t.Errorf("%s is %v", name, got)
			}
		}
	}
	leave := sw.keepDialling(s)
	r.await(bus.Connected)
	r.apply(rule(1))
	leave()
	eventually(t, "the switch has left", func() bool { return len(s.departures()) == 1 })
	isAtZero()

	leave = sw.keepDialling(s)
	r.await(bus.Connected)
	r.apply(rule(2))
	if got := s.metric("tailor_mods_in_total"); got != 2 {
		t.Errorf("%v mods are counted, of one before its absence and one after", got)
	}
	s.stop()
	leave()

	s = start(t, c)
	r = dial(t, s.URL())
	isAtZero()
	must.Get(Forget(r.ctx, r.Conn, "s1"))
	if _, page := get(s.MetricsURL() + "/metrics"); strings.Contains(page, `"s1"`) {
		t.Error("the forgotten switch still has a series")
	}
}

func TestOccupancyIsByTable(t *testing.T) {
	profile := testenv.WriteFile(t, "version: 1\nname: two sizes\nsource: a model\ncost_ms: {add: 1, move: 1}\ncapacity: 10\ntables:\n  3: {capacity: 2}\n")
	s := start(t, Config{Switches: map[string]Switch{"s1": {Address: model.Address, Settings: Settings{Plan: pipeline.Settings{Profile: profile}}}}})
	r := dial(t, s.URL())
	r.apply("table=3,"+rule(1), "table=7,"+rule(1), rule(1), rule(2))
	r.apply("delete table=7")
	want := []bus.TableStatus{{Table: 0, Rules: 2, Capacity: 10, Occupancy: 0.2}, {Table: 3, Rules: 1, Capacity: 2, Occupancy: 0.5}, {Table: 7, Capacity: 10}}
	if got := r.status(); !slices.Equal(got.Tables, want) || got.Occupancy != 0.5 {
		t.Errorf("the status is %+v", got)
	}
	_, page := get(s.MetricsURL() + "/metrics")
	for _, line := range []string{`tailor_table_rules{switch="s1",table="0"} 2`, `tailor_table_occupancy_ratio{switch="s1",table="3"} 0.5`} {
		if !strings.Contains(page, line+"\n") {
			t.Errorf("the metrics lack %s", line)
		}
	}
}

func TestHealthNamesALastingFailureToStore(t *testing.T) {
	s := start(t, Config{Switches: map[string]Switch{"s1": {Address: model.Address}}})
	f := &s.allOwners()[0].storeFault
	check := func(wantCode int, want string) {
		t.Helper()
		if code, text := get(s.MetricsURL() + "/healthz"); code != wantCode || !strings.Contains(text, want) {
			t.Errorf("/healthz answers %d, %q", code, text)
		}
	}
	f.mu.Lock()
	f.err, f.since = errors.New("an election"), time.Now().Add(-faultPatience)
	f.mu.Unlock()
	f.note(errors.New("no room"))
	check(http.StatusServiceUnavailable, "switch s1: no room")
	f.note(nil)
	check(http.StatusOK, "ok")
}
