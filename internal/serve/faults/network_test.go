//go:build linux

package faults

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"tailor/internal/bus"
	"tailor/internal/must"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/testing/testenv"
)

// A network is one serve with --accept, and an Open vSwitch whose bridges dial it.
type network struct {
	testing.TB
	ovs     *testenv.OVS
	serve   *process
	bus     *bus.Conn
	natsURL string
	accept  string // what bridges dial
	page    string
}

func newNetwork(tb testing.TB, flags ...string) *network {
	port := testenv.FreePort()
	n := &network{TB: tb, ovs: testenv.StartOVS(tb), natsURL: freeAddress(), accept: "tcp:127.0.0.1:" + port, page: freeAddress()}
	n.serve = serve(tb, append(flags, "--accept=ptcp:"+port, "--listen="+n.natsURL, "--data="+tb.TempDir(), "--metrics="+n.page)...)
	n.bus = dial(tb, n.natsURL)
	return n
}

func nameOf(dpid int) string { return fmt.Sprintf("%016x", dpid) }

func (n *network) addBridge(bridge string, dpid int, settings ...string) {
	n.ovs.AddBridge(bridge, append(settings, "other-config:datapath-id="+nameOf(dpid), "other-config:disable-in-band=true")...)
	n.ovs.Run("ovs-vsctl", "set-controller", bridge, n.accept, "--", "set", "controller", bridge, "max_backoff=1000")
}

func (n *network) await(name, connection string) (st bus.Status) {
	n.Helper()
	eventually(n, name+" is "+connection, func() bool {
		st, _ = n.bus.Status(n.Context(), name)
		return st.Connection == connection
	})
	return st
}

func (n *network) tailor(args ...string) (string, error) {
	out, err := exec.Command(tailor(), append(args, "--nats="+n.natsURL)...).CombinedOutput()
	return string(out), err
}

func (n *network) log() string { return string(must.Get(os.ReadFile(n.serve.log.Name()))) }

// reload rewrites the configuration, signals serve, and waits for the given words in its log.
func (n *network) reload(file, text, says string) {
	n.Helper()
	before := strings.Count(n.log(), says)
	must.Do(os.WriteFile(file, []byte(text), 0o600))
	n.serve.signal(syscall.SIGHUP)
	eventually(n, "the log says: "+says, func() bool { return strings.Count(n.log(), says) > before })
}

func (n *network) awaitRefusal(cause string) {
	n.Helper()
	eventually(n, "the log and the status say: "+cause, func() bool {
		status, _ := n.tailor("status")
		return strings.Contains(status, cause) && strings.Contains(n.log(), cause)
	})
}

// A controller takes connections, and counts those that are open by datapath id.
type controller struct {
	address string
	stop    func()

	mu   sync.Mutex
	open map[uint64]int
}

func startController(tb testing.TB, port string) *controller {
	at := must.Get(ofconn.Open("ptcp:"+port, nil))
	ctx, cancel := context.WithCancel(tb.Context())
	c := &controller{address: at.Addr(), stop: func() { cancel(); at.Close() }, open: map[uint64]int{}}
	tb.Cleanup(c.stop)
	go func() {
		for raw, err := at.Connect(ctx); err == nil; raw, err = at.Connect(ctx) {
			go c.attend(ctx, raw)
		}
	}()
	return c
}

func (c *controller) attend(ctx context.Context, raw net.Conn) {
	conn, err := ofconn.HandshakeSwitch(ctx, raw)
	if err != nil {
		return
	}
	context.AfterFunc(ctx, conn.Close)
	c.count(conn.DatapathID(), 1)
	defer c.count(conn.DatapathID(), -1)
	for err == nil {
		_, err = conn.Read()
	}
}

func (c *controller) count(dpid uint64, change int) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.open[dpid] += change
	return c.open[dpid]
}

func (c *controller) await(tb testing.TB, dpid uint64, connections int) {
	tb.Helper()
	eventually(tb, fmt.Sprintf("the controller has %d connections of switch %d", connections, dpid), func() bool { return c.count(dpid, 0) == connections })
}

func TestSwitchesComeAndGo(t *testing.T) {
	first, second, third := startController(t, "0"), startController(t, "0"), startController(t, "0")
	n := newNetwork(t, "--controller="+first.address, "--controller="+second.address, "--max-switches=2")
	t.Parallel()
	spawn(t, nil, tailor(), "proxy", "--all", "--controller="+third.address, "--nats="+n.natsURL)
	n.addBridge("a", 1)
	n.addBridge("b", 2)
	for _, c := range []*controller{first, second, third} {
		c.await(t, 1, 1)
		c.await(t, 2, 1)
	}

	n.addBridge("twin", 1)
	n.awaitRefusal("switch 0x1: a live switch at 127.0.0.1 has the same datapath id")
	if out, err := n.tailor("send", nameOf(1), testenv.WriteFile(t, "ip,actions=drop")); err != nil {
		t.Fatal(out)
	}
	if a, twin := n.ovs.Dump("a"), n.ovs.Dump("twin"); len(a) != 1 || len(twin) != 0 {
		t.Errorf("the first switch has %q, and its twin %q", a, twin)
	}

	n.addBridge("c", 3)
	n.awaitRefusal("switch 0x3: the bus has its limit of 2 switches")
	if out, err := n.tailor("forget", nameOf(2)); err == nil || !strings.Contains(out, "still served") {
		t.Errorf("forgetting a live switch says %q", out)
	}
	n.ovs.Run("ovs-vsctl", "del-br", "b")
	first.await(t, 2, 0)
	eventually(t, "the switch that has left is forgotten", func() bool {
		_, err := n.tailor("forget", nameOf(2))
		return err == nil
	})
	third.await(t, 3, 1)
	if names := must.Get(n.bus.Switches(t.Context())); !slices.Equal(names, []string{nameOf(1), nameOf(3)}) {
		t.Errorf("the bus has %q", names)
	}
}

func TestAForgottenSwitchStartsAfresh(t *testing.T) {
	n := newNetwork(t)
	t.Parallel()
	n.addBridge("a", 1)
	n.await(nameOf(1), bus.Connected)
	must.Get(n.tailor("send", nameOf(1), testenv.WriteFile(t, "ip,actions=drop")))
	n.ovs.Run("ovs-vsctl", "del-br", "a")
	eventually(t, "the switch is forgotten", func() bool {
		_, err := n.tailor("forget", nameOf(1))
		return err == nil
	})
	response, err := http.Get("http://" + n.page)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	if page := string(must.Get(io.ReadAll(response.Body))); !strings.Contains(page, "0 of 0 switches") {
		t.Errorf("the status page still has it:\n%s", page)
	}
	n.addBridge("a", 1)
	if st := n.await(nameOf(1), bus.Connected); st.Position != 0 || len(n.ovs.Dump("a")) != 0 {
		t.Errorf("it is at message %d, and has the rules %q", st.Position, n.ovs.Dump("a"))
	}
}

func TestASwitchIsKeptOutWhileNoControllerAnswers(t *testing.T) {
	port := testenv.FreePort()
	c := startController(t, port)
	n := newNetwork(t, "--controller="+c.address)
	t.Parallel()
	n.addBridge("a", 1)
	c.await(t, 1, 1)
	c.stop()
	n.await(nameOf(1), bus.Unserved)
	n.awaitRefusal("no controller can be reached")
	eventually(t, "the switch knows that it is alone", func() bool {
		return strings.TrimSpace(n.ovs.Run("ovs-vsctl", "get", "controller", "a", "is_connected")) == "false"
	})
	startController(t, port).await(t, 1, 1)
}

func TestReloadOnSIGHUP(t *testing.T) {
	const fixed = "version: 1\nallow: [127.0.0.0/8]\nmodels:\n  - {description: Rack Seven, profile: hp-procurve}\nswitches:\n  core: {dpid: 1}\n"
	file := testenv.WriteFile(t, fixed+"  old: {address: tcam}\n")
	n := newNetwork(t, "--config="+file)
	t.Parallel()
	reload := func(text, says string) { n.reload(file, text, says) }
	n.addBridge("a", 1)
	n.addBridge("b", 2, `other-config:dp-desc="in rack seven"`)
	n.await("core", bus.Connected)
	if st := n.await(nameOf(2), bus.Connected); st.Profile != "hp-procurve" {
		t.Errorf("the model's profile is not used, but %q", st.Profile)
	}

	reload(fixed+"  new: {address: tcam, batch: -1}\n", file+":7:")
	reload(fixed+"  new: {address: \"ssl:127.0.0.1:"+testenv.FreePort()+"\"}\n", file+":7:") // it lacks a certificate
	if _, err := n.bus.Status(t.Context(), "new"); !errors.Is(err, bus.ErrUnknownSwitch) {
		t.Errorf("a reload that failed has left a switch on the bus: %v", err)
	}
	n.await("old", bus.Connected)
	reload(fixed+"  new: {address: tcam}\n  edge: {dpid: 2}\n", "reloaded the configuration")
	n.await("new", bus.Connected)
	n.await("old", bus.Unserved)
	n.await("edge", bus.Connected)
	reload(fixed+"  edge: {dpid: 2, profile: ibm-g8264}\n", "reloaded the configuration")
	eventually(t, "edge has its new profile", func() bool { return n.await("edge", bus.Connected).Profile == "ibm-g8264" })

	reload(strings.Replace(fixed, "127.0.0.0/8", "192.0.2.0/24", 1), "reloaded the configuration")
	n.addBridge("c", 3)
	n.awaitRefusal("outside the networks of --allow")
	if connections := len(regexp.MustCompile(`"switch":"core".*"connected"`).FindAllString(n.log(), -1)); connections != 1 {
		t.Errorf("the switch that no reload concerned has connected %d times", connections)
	}
}

func TestARenumberedSwitchKeepsItsNameUntilReleased(t *testing.T) {
	const unnamed = "version: 1\nlog_level: info\ndefaults: {renumber: true}\n"
	const named, rule = unnamed + "switches:\n  core: {dpid: 1}\n", "priority=7,tcp actions=drop\n"
	file := testenv.WriteFile(t, unnamed)
	n := newNetwork(t, "--config="+file)
	t.Parallel()
	holdsTheRule := func(name string) {
		t.Helper()
		eventually(t, name+" has the controller's priority", func() bool {
			dump, err := n.tailor("dump", name)
			return err == nil && dump == rule && n.await(name, bus.Connected).Rules == 1
		})
	}
	n.addBridge("a", 1, "fail_mode=secure")
	n.await(nameOf(1), bus.Connected)
	must.Get(n.tailor("send", nameOf(1), testenv.WriteFile(t, rule)))

	n.reload(file, named, "keeps this name")
	holdsTheRule(nameOf(1))
	eventually(t, "it is released", func() bool { _, err := n.tailor("release", nameOf(1)); return err == nil })
	n.reload(file, named, "reloaded the configuration")
	holdsTheRule("core")
	n.reload(file, unnamed, "keeps this name")
	holdsTheRule("core")
}

func TestASwitchMovesToAnotherProcess(t *testing.T) {
	n := &network{TB: t, ovs: testenv.StartOVS(t)}
	t.Parallel()
	_, n.natsURL = startNATS(t, 3, "1GB")
	n.bus = dial(t, n.natsURL)
	c := startController(t, "0")
	n.ovs.AddBridge("a", "other-config:datapath-id="+nameOf(1))
	for i := range 2 {
		port := testenv.FreePort()
		p := serve(t, "--nats="+n.natsURL, "--accept=ptcp:"+port, "--controller="+c.address)
		n.ovs.Run("ovs-vsctl", "set-controller", "a", "tcp:127.0.0.1:"+port)
		eventually(t, "the process that is dialled owns the switch", func() bool {
			st, _ := n.bus.Status(t.Context(), nameOf(1))
			return p.owns(st)
		})
		c.await(t, 1, 1)
		must.Get(n.tailor("send", nameOf(1), testenv.WriteFile(t, fmt.Sprintf("reg0=%d,actions=drop", i))))
	}
	if rules := n.ovs.Dump("a"); len(rules) != 2 {
		t.Errorf("the switch has %q", rules)
	}
}

func TestStatusPageInChromium(t *testing.T) {
	const hostile = `<script>document.title="x"</script><img src=//example.invalid/a>`
	profile := testenv.WriteFile(t, "version: 1\nname: stock\nsource: a model\norder: {add: descending}\ncost_ms: {add: 1, move: 1}\n")
	n := newNetwork(t, "--profile="+profile, "--switch=lab=tcam")
	t.Parallel()
	n.addBridge("a", 1)
	n.await(nameOf(1), bus.Connected)
	var rules strings.Builder
	for i := range 100 {
		fmt.Fprintf(&rules, "priority=%d,reg0=%[1]d,actions=drop\n", i)
	}
	must.Get(n.tailor("send", nameOf(1), testenv.WriteFile(t, rules.String())))
	must.Get(n.bus.Publish(t.Context(), "lab", bus.Message{Data: []byte("ip,nw_dst=" + hostile + " actions=drop")}))
	eventually(t, "the error is noted", func() bool { return n.await("lab", bus.Connected).LastError != "" })

	dom := testenv.Browse(t, "http://"+n.page+"/")
	for _, want := range []string{"2 of 2 switches are connected", nameOf(1) + `</td>.*connected.*>100<.*>100<.*>100<.*>4\.95 s<`, "&lt;script&gt;"} {
		if !regexp.MustCompile("(?s)" + want).MatchString(dom) {
			t.Errorf("the page lacks %s:\n%s", want, dom)
		}
	}
	if found := regexp.MustCompile(`<script|<img|https?://`).FindString(dom); found != "" {
		t.Errorf("the page holds %s", found)
	}
}
