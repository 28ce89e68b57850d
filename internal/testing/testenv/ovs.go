package testenv

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

// OVS is a private Open vSwitch in userspace, which ends with its test.
type OVS struct {
	Dir      string // its sockets, database and logs
	tb       testing.TB
	vswitchd *exec.Cmd
}

// StartOVS starts a switch that has no bridges yet.
func StartOVS(tb testing.TB) *OVS {
	tb.Helper()
	Program(tb, "ovs-vswitchd")
	dir, err := os.MkdirTemp("", "ovs") // TempDir can be too long for a socket
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = os.RemoveAll(dir) })
	o := &OVS{Dir: dir, tb: tb}
	o.Run("ovsdb-tool", "create")
	o.daemon("ovsdb-server", "--remote=punix:"+filepath.Join(dir, "db.sock"))
	o.waitFor("db.sock")
	o.Run("ovs-vsctl", "--no-wait", "--retry", "--timeout=60", "init")
	o.startSwitch()
	return o
}

// Env returns the variables that point Open vSwitch's programs at this switch.
func (o *OVS) Env() []string {
	return []string{"OVS_RUNDIR=" + o.Dir, "OVS_DBDIR=" + o.Dir, "OVS_LOGDIR=" + o.Dir, "OVS_SYSCONFDIR=" + o.Dir}
}

// Command prepares one of Open vSwitch's programs.
func (o *OVS) Command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(Program(o.tb, program), args...)
	cmd.Env = append(os.Environ(), o.Env()...)
	return cmd
}

// Run runs a program, which must succeed, and returns its standard output.
func (o *OVS) Run(program string, args ...string) string {
	o.tb.Helper()
	var stderr bytes.Buffer
	cmd := o.Command(program, args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		o.tb.Fatalf("%s %s: %v\n%s%s", program, strings.Join(args, " "), err, out, &stderr)
	}
	return string(out)
}

// Ofctl runs ovs-ofctl with OpenFlow 1.3.
func (o *OVS) Ofctl(args ...string) string {
	o.tb.Helper()
	return o.Run("ovs-ofctl", append([]string{"-O", "OpenFlow13", "--no-names"}, args...)...)
}

// AddBridge adds an empty bridge that speaks OpenFlow 1.0 to 1.5, with further
// settings for ovs-vsctl, and returns its address.
func (o *OVS) AddBridge(name string, settings ...string) string {
	o.tb.Helper()
	o.Run("ovs-vsctl", append([]string{
		"--timeout=60", "add-br", name, "--", "set", "bridge", name, "datapath-type=dummy", "fail-mode=secure",
		"protocols=OpenFlow10,OpenFlow11,OpenFlow12,OpenFlow13,OpenFlow14,OpenFlow15",
	}, settings...)...)
	o.waitFor(name + ".mgmt")
	return "unix:" + filepath.Join(o.Dir, name+".mgmt")
}

// Dump returns a bridge's rules without statistics, sorted.
func (o *OVS) Dump(bridge string) []string {
	o.tb.Helper()
	var rules []string
	for line := range strings.Lines(o.Ofctl("--no-stats", "dump-flows", bridge)) {
		rules = append(rules, strings.TrimSpace(line))
	}
	slices.Sort(rules)
	return rules
}

// Diff compares two tables, each a bridge or a file with an absolute path, and
// returns the differences.
func (o *OVS) Diff(a, b string) string {
	o.tb.Helper()
	out, err := o.Command("ovs-ofctl", "-O", "OpenFlow13", "--no-names", "diff-flows", a, b).CombinedOutput()
	if err != nil {
		return fmt.Sprintf("%s(%v)", out, err)
	}
	return ""
}

// Restart kills the switch and starts it again. Its bridges come back empty.
func (o *OVS) Restart() {
	o.tb.Helper()
	stop(o.vswitchd)
	sockets, _ := filepath.Glob(filepath.Join(o.Dir, "*.mgmt"))
	for _, socket := range append(sockets, filepath.Join(o.Dir, "ovs-vswitchd.pid")) {
		_ = os.Remove(socket)
	}
	o.startSwitch()
	for _, socket := range sockets {
		o.waitFor(filepath.Base(socket))
	}
}

func (o *OVS) startSwitch() {
	o.vswitchd = o.daemon("ovs-vswitchd", "--enable-dummy=override", "--disable-system")
	o.waitFor("ovs-vswitchd.pid")
}

func (o *OVS) daemon(program string, args ...string) *exec.Cmd {
	o.tb.Helper()
	cmd := o.Command(program, append(args, "--pidfile", "--log-file", "--no-chdir", "-vconsole:off", "-vsyslog:off")...)
	StartDaemon(o.tb, cmd)
	return cmd
}

func stop(cmd *exec.Cmd) {
	if cmd.ProcessState == nil {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	}
}

func (o *OVS) waitFor(file string) {
	o.tb.Helper()
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(5 * time.Millisecond) {
		if _, err := os.Stat(filepath.Join(o.Dir, file)); err == nil {
			return
		} else if time.Now().After(deadline) {
			o.tb.Fatalf("Open vSwitch did not start: %v", err)
		}
	}
}
