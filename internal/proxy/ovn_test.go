package proxy_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"tailor/internal/must"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/proxy"
	"tailor/internal/serve"
	"tailor/internal/testing/testenv"
)

// An ovn is OVN's databases and its northd, beside one Open vSwitch.
type ovn struct {
	*testenv.OVS
	t *testing.T
}

func (o ovn) socket(name string) string { return "unix:" + filepath.Join(o.Dir, name+".sock") }

func (o ovn) start(runDir, program string, args ...string) (stop func()) {
	cmd := o.Command(program, append(args, "--no-chdir", "-vconsole:off", "-vsyslog:off")...)
	cmd.Env = append(cmd.Env, "OVS_RUNDIR="+runDir, "OVN_RUNDIR="+runDir, "OVN_LOGDIR="+o.Dir)
	must.Do(cmd.Start())
	stop = sync.OnceFunc(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	o.t.Cleanup(stop)
	return stop
}

func (o ovn) nbctl(command string) {
	o.t.Helper()
	o.Run("ovn-nbctl", append([]string{"--db=" + o.socket("nb"), "--timeout=100", "--wait=hv"}, strings.Fields(command)...)...)
}

func startOVN(t *testing.T) ovn {
	testenv.Program(t, "ovn-controller")
	o := ovn{testenv.StartOVS(t), t}
	for _, db := range []string{"nb", "sb"} {
		file := filepath.Join(o.Dir, db+".db")
		o.Run("ovsdb-tool", "create", file, "/usr/share/ovn/ovn-"+db+".ovsschema")
		o.start(o.Dir, "ovsdb-server", file, "--remote=p"+o.socket(db))
		eventually(t, "the database listens", func() bool { return o.Command("ovsdb-client", "list-dbs", o.socket(db)).Run() == nil })
	}
	o.start(o.Dir, "ovn-northd", "--ovnnb-db="+o.socket("nb"), "--ovnsb-db="+o.socket("sb"))
	o.Run("ovs-vsctl", "set", "open", ".", "external-ids:system-id=hv", "external-ids:ovn-remote="+o.socket("sb"),
		"external-ids:ovn-encap-type=geneve", "external-ids:ovn-encap-ip=127.0.0.1", "external-ids:ovn-bridge-datapath-type=dummy")
	return o
}

// state is the bridge's rules, groups and tunnel options.
func (o ovn) state() (lines []string) {
	for _, command := range []string{"dump-flows", "dump-groups", "dump-tlv-map"} {
		out := o.Run("ovs-ofctl", "-O", "OpenFlow15", "--no-stats", "--no-names", command, "br-int")
		lines = append(lines, strings.Split(regexp.MustCompile(`xid=\w+`).ReplaceAllString(out, ""), "\n")...)
	}
	slices.Sort(lines)
	return lines
}

func TestOVNController(t *testing.T) {
	for _, exclusive := range []bool{false, true} {
		t.Run(fmt.Sprint("exclusive=", exclusive), func(t *testing.T) {
			t.Parallel()
			o := startOVN(t)
			address := o.AddBridge("br-int", "other-config:disable-in-band=true")
			// ovn-controller finds the bridge in its run directory, and there it finds the proxy.
			runDir := filepath.Join(o.Dir, "controller")
			must.Do(os.Mkdir(runDir, 0o700))
			config, settings := serve.Config{Data: t.TempDir()}, serve.Settings{Exclusive: &exclusive, MergeBarriers: &exclusive}
			insert := func() (stop func()) {
				c := startServe(t, config, address, settings)
				c.awaitSwitch()
				p := proxy.Proxy{Switch: "s1", Bus: c.bus, Controller: must.Get(ofconn.Open("punix:"+filepath.Join(runDir, "br-int.mgmt"), nil)), Log: logger(t)}
				stopProxy := background(t, func(ctx context.Context) { p.Run(ctx); p.Controller.Close() })
				return func() { stopProxy(); c.stop() }
			}
			stopTailor, stopController := insert(), o.start(runDir, "ovn-controller", o.socket("db"))
			eventually(t, "the chassis is there", func() bool { return o.Run("ovn-sbctl", "--db="+o.socket("sb"), "list", "chassis") != "" })
			for _, port := range []string{"1", "2"} {
				o.Run("ovs-vsctl", "add-port", "br-int", "p"+port, "--", "set", "interface", "p"+port, "type=dummy", "ofport_request="+port, "external-ids:iface-id=p"+port)
			}
			o.nbctl("ls-add sw -- lsp-add sw p1 -- lsp-add sw p2 -- lsp-set-addresses p1 02:00:00:00:00:01 -- lsp-set-addresses p2 02:00:00:00:00:02" +
				" -- acl-add sw to-lport 100 tcp.dst==22 drop -- lb-add lb 10.0.0.9:80 10.0.0.1:80,10.0.0.2:80 -- ls-lb-add sw lb")
			o.Run("ovn-nbctl", "--db="+o.socket("nb"), "--timeout=100", "wait-until", "Logical_Switch_Port", "p1", "up=true", "--", "wait-until", "Logical_Switch_Port", "p2", "up=true")
			o.nbctl("sync")
			want := o.state()
			if text := strings.Join(want, "\n"); !strings.Contains(text, "tp_dst=22") || !strings.Contains(text, "group_id=") || !strings.Contains(text, "tun_metadata0") {
				t.Fatalf("the bridge has only\n%s", text)
			}
			same := func(after string) {
				t.Helper()
				o.nbctl("sync")
				eventually(t, "the bridge is as it was after "+after, func() bool { return slices.Equal(o.state(), want) })
			}

			stopTailor()
			insert()
			same("serve's restart")
			stopController()
			o.Restart()
			eventually(t, "tailor alone restores the switch", func() bool { return slices.Equal(o.state(), want) })
			stopController = o.start(runDir, "ovn-controller", o.socket("db"))
			same("the controller's restart")
			o.Restart()
			same("the switch's restart")

			stopController()
			o.Ofctl("del-flows", "br-int")
			o.start(o.Dir, "ovn-controller", o.socket("db"))
			same("connecting the controller directly")
		})
	}
}
