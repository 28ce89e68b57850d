package main

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"tailor/internal/testing/sonictest"
	"tailor/internal/testing/testenv"
)

func TestApplyGuide(t *testing.T) {
	t.Parallel()
	_, out := runGuide(t, "guides/apply.md")
	page, err := os.ReadFile(filepath.Join(testenv.Root(), "docs", "guides", "apply.md"))
	_, shown, _ := strings.Cut(string(page), "```diff\n")
	shown, _, found := strings.Cut(shown, "```")
	if err != nil || !found || !strings.Contains(out, shown) {
		t.Errorf("the page shows\n%s\nand the commands print\n%s%v", shown, out, err)
	}
}

func TestSonicGuide(t *testing.T) {
	t.Parallel()
	s := sonictest.Start(t, map[string]string{"DATAACL": "L3"})
	_, out := runGuide(t, "guides/sonic.md", "SONIC="+s.Address())
	for _, want := range []string{"# SSH at line 2", "1 added, 0 modified, 1 deleted, 0 moved, 1 kept."} {
		if !strings.Contains(out, want) {
			t.Errorf("no %q in\n%s", want, out)
		}
	}
	s.With(func(o *sonictest.Orchagent) {
		if len(o.Log) != 4 || o.Log[3] != "remove" {
			t.Errorf("the chip did %q, want three creates and a remove", o.Log)
		}
	})
}

// applyText runs plan or apply on a file with the given text, and checks its exit status and output.
func applyText(t *testing.T, text string, status int, want string, args ...string) {
	t.Helper()
	cmd := exec.Command("tailor", append(args, "-")...)
	cmd.Stdin = strings.NewReader(text)
	out, err := cmd.CombinedOutput()
	if _, exited := errors.AsType[*exec.ExitError](err); err != nil && !exited {
		t.Fatal(err)
	}
	if cmd.ProcessState.ExitCode() != status || !bytes.Contains(out, []byte(want)) {
		t.Errorf("tailor %s: %v, want status %d and %q in\n%s", args, err, status, want, out)
	}
}

func TestApplyToOpenVSwitch(t *testing.T) {
	t.Parallel()
	ovs := testenv.StartOVS(t)
	to := "--switch=" + ovs.AddBridge("br0")
	holds := func(text string) {
		t.Helper()
		if diff := ovs.Diff("br0", testenv.WriteFile(t, text)); diff != "" {
			t.Error(diff)
		}
	}
	const first = "priority=9,tcp actions=1\npriority=5,ip,dl_vlan=3 actions=mod_nw_src:10.0.0.1,resubmit(,1)\ntable=1,priority=5,hard_timeout=900,arp actions=flood\n"
	applyText(t, first, 1, `"add": 3`, "plan", to, "--check", "--json")
	holds("")
	applyText(t, first, 0, "3 added", "apply", to)
	applyText(t, first, 0, "No change: 3 to keep", "plan", to, "--check")
	applyText(t, ovs.Ofctl("dump-flows", "br0"), 0, "No change", "apply", to)
	applyText(t, "# nothing\n", 2, "--allow-empty", "apply", to)
	applyText(t, "priority=1,udp actions=drop\nnonsense\n", 2, "standard input:2", "apply", to)
	applyText(t, "priority=1,udp actions=drop\nin_port=eth0 actions=drop\n", 2, "cannot hold a rule", "apply", to)
	applyText(t, "priority=9,udp actions=group:7\npriority=1 actions=drop\n", 1, "Stopped after 0 of 5 steps", "apply", to)
	holds(strings.Replace(first, "mod_nw_src:10.0.0.1", "set_field:10.0.0.1->ip_src", 1))

	applyText(t, "priority=9,tcp actions=2\npriority=6,ip,dl_vlan=3 actions=mod_nw_src:10.0.0.1,resubmit(,1)\ntable=2 actions=drop\n", 0,
		"0 added, 1 modified, 0 deleted, 1 moved, 0 kept", "apply", to, "--table=0")
	applyText(t, "priority=9,tcp actions=3\n", 2, "another writer's cookie", "apply", to, "--cookie=5")
	applyText(t, "priority=8,udp actions=3\n", 0, "1 added, 0 modified, 0 deleted", "apply", to, "--cookie=5")
	applyText(t, "", 0, "3 deleted", "apply", to, "--cookie=0", "--allow-empty")
	holds("cookie=5,priority=8,udp actions=3")

	ovs.Run("ovs-vsctl", "--", "--id=@t", "create", "Flow_Table", "flow_limit=2", "overflow_policy=refuse", "--", "set", "bridge", "br0", "flow_tables=0=@t")
	applyText(t, "priority=8,udp actions=3\npriority=8,tcp actions=3\n", 0, "1 added", "apply", to)
	applyText(t, "priority=8,udp actions=3\npriority=8,arp actions=3\n", 0, "1 added", "apply", to)
	applyText(t, "priority=8,udp actions=3\npriority=8,arp actions=3\npriority=8,sctp actions=3\n", 1, "room for 2 of the file's 3", "apply", to)
	const moved = "priority=9,udp actions=4\npriority=8,arp actions=3\n"
	applyText(t, moved, 1, "--force", "apply", to)
	applyText(t, moved, 0, "may have met a wrong rule", "apply", to, "--force")
	holds(moved)

	ovs.Ofctl("add-flow", "br0", "table=3,in_port=65279,dl_src=03:74:61:69:6c:72 actions=drop")
	applyText(t, moved, 2, "tailor release", "apply", to)
}

func TestApplyToSonic(t *testing.T) {
	t.Parallel()
	s := sonictest.Start(t, map[string]string{"A": "L3", "B": "L3"})
	to := "--switch=" + s.Address()
	const rules = `{"ACL_RULE": {"A|X": {"PRIORITY": 9, "PACKET_ACTION": "DROP", "IN_PORTS": ["Ethernet0"]},
		"B|Y": {"PRIORITY": 9, "PACKET_ACTION": "DROP", "IP_TYPE": "ANY"}}}`
	applyText(t, rules, 0, "1 added", "apply", to, "--table=A")
	applyText(t, rules, 0, "on the switch; X at line 1", "plan", to, "--all")
	applyText(t, rules, 2, `no ACL table "C"`, "apply", to, "--table=C")
	applyText(t, `{"acl": {"acl-sets": {"acl-set": {"a": {}}}}}`, 2, "--allow-empty", "apply", to)
	applyText(t, "", 2, "--allow-empty", "apply", to)
	applyText(t, "priority=5,ip actions=drop", 2, ",table=NAME", "apply", to)
	applyText(t, "priority=5,ip actions=drop\npriority=4,ip actions=flood", 2, "cannot hold a rule", "apply", to+",table=B")
	if writes := s.Writes(); len(writes) != 1 {
		t.Errorf("wrote %q", writes)
	}
	applyText(t, "priority=5,ip actions=normal", 0, "1 added", "apply", to+",table=B")
	applyText(t, "priority=5,ip actions=normal", 0, "No change", "apply", to+",table=B")
	applyText(t, "", 0, "1 deleted", "apply", to, "--table=A", "--allow-empty")
	if left := s.Rules(); len(left) != 1 {
		t.Errorf("left %v", left)
	}

	saved := testenv.WriteFile(t, `{"ACL_TABLE": {"A": {"type": "L3"}, "B": {"type": "L3"}},`+rules[1:])
	applyText(t, rules, 0, "No change: 2 to keep", "plan", "--switch="+saved, "--check")
	applyText(t, strings.Replace(rules, "DROP", "FORWARD", 1), 1, "1 to modify", "plan", "--switch=sonic:"+saved, "--check")
	applyText(t, rules, 2, "needs a live switch", "apply", "--switch="+saved)
}

// BenchmarkApplyBesideReplaceFlows changes 1% of 50,000 rules, by each program in turn.
func BenchmarkApplyBesideReplaceFlows(b *testing.B) {
	const rules = 50_000
	ovs := testenv.StartOVS(b)
	address := ovs.AddBridge("br0")
	var before, after strings.Builder
	random := rand.New(rand.NewPCG(1, 1))
	for i := range rules {
		rule := func(port int) string {
			return fmt.Sprintf("priority=%d,tcp,nw_src=10.%d.%d.0/24,nw_dst=172.16.%d.0/%d,tp_dst=%d actions=output:%d\n", 1+i, i>>8, i&255, i%16*16, 20+i%5, port, 1+i%8)
		}
		port := 1 + random.IntN(1000)
		before.WriteString(rule(port))
		if i%100 == 0 {
			port++
		}
		after.WriteString(rule(port))
	}
	files := []string{testenv.WriteFile(b, before.String()), testenv.WriteFile(b, after.String())}
	ovs.Ofctl("add-flows", "br0", files[0])
	var ours, theirs, ourCPU, theirCPU time.Duration
	timed := func(cmd *exec.Cmd, took, cpu *time.Duration) {
		start := time.Now()
		if out, err := cmd.CombinedOutput(); err != nil {
			b.Fatalf("%v\n%s", err, out)
		}
		*took, *cpu = *took+time.Since(start), *cpu+cmd.ProcessState.UserTime()+cmd.ProcessState.SystemTime()
	}
	for b.Loop() {
		timed(exec.Command("tailor", "apply", files[1], "--switch", address), &ours, &ourCPU)
		if diff := ovs.Diff("br0", files[1]); diff != "" {
			b.Fatal(diff)
		}
		timed(ovs.Command("ovs-ofctl", "--bundle", "replace-flows", "br0", files[0]), &theirs, &theirCPU)
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(ours.Seconds()/float64(b.N), "apply-s")
	b.ReportMetric(theirs.Seconds()/float64(b.N), "ofctl-s")
	b.ReportMetric(ours.Seconds()/theirs.Seconds(), "ratio")
	b.ReportMetric(ourCPU.Seconds()/theirCPU.Seconds(), "cpu-ratio")
}
