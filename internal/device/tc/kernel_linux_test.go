package tc

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/must"
	"tailor/internal/testing/flowtest"
)

func openLab(tb testing.TB, options string) *table {
	tb.Helper()
	t, err := openTable(must.Get(ParseAddress(labAddress + options)))
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { t.close() })
	return t
}

// send applies mods, enters those that are accepted in want, and returns the refusals.
func send(tb testing.TB, t *table, want *flow.Table, mods string) (refusals string) {
	tb.Helper()
	var steps []backends.Step
	for line := range strings.SplitSeq(strings.TrimSpace(mods), "\n") {
		steps = append(steps, backends.Step{Mod: flowtest.Mod(line)})
	}
	rejected, _, err := t.apply(tb.Context(), steps)
	if err != nil {
		tb.Fatal(err)
	}
	for i, step := range steps {
		if len(rejected) > 0 && rejected[0].Step == i {
			refusals += rejected[0].Err.Code + ": " + rejected[0].Err.Message + "\n"
			rejected = rejected[1:]
		} else {
			must.Do(want.Apply(step.Mod))
		}
	}
	return refusals
}

func mustSend(tb testing.TB, t *table, want *flow.Table, mods string) {
	tb.Helper()
	if refusals := send(tb, t, want, mods); refusals != "" {
		tb.Fatal(refusals)
	}
}

// checkHeld compares what t believes, and then what it reads from the kernel, with want.
func checkHeld(tb testing.TB, t *table, want *flow.Table) {
	tb.Helper()
	checkSame(tb, "we believe", &t.rules, want)
	must.Get(t.read())
	checkSame(tb, "the kernel holds", &t.rules, want)
}

func checkSame(tb testing.TB, who string, got, want *flow.Table) {
	tb.Helper()
	for r := range got.All() {
		wanted := want.Get(r.Key())
		if wanted == nil || !strings.EqualFold(wanted.String(), r.String()) { // a dump spells "normal" in capitals
			tb.Errorf("%s %v, and the table has %v", who, r, wanted)
		}
	}
	if got.Len() != want.Len() || tb.Failed() {
		tb.Fatalf("%s %d rules, and the table has %d", who, got.Len(), want.Len())
	}
}

func contains(tb testing.TB, text string, parts ...string) {
	tb.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			tb.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}

func filters(tb testing.TB) string {
	return run(tb, "", "tc", "filter", "show", "dev", "sw", "ingress")
}

func TestKernelRandomTraces(t *testing.T) {
	lab, want, rng := newLab(t), new(flow.Table), rand.New(rand.NewPCG(1, 2))
	for round := range 24 {
		table := openLab(t, "") // each round starts from what the last one left in the kernel
		if round%4 == 0 {
			mustSend(t, table, want, "delete")
		}
		mustSend(t, table, want, randomTrace(rng, 30))
		checkHeld(t, table, want)
		lab.check(want, packetsFor(rng, want, 100))
	}
}

func TestKernelLeavesOthersFiltersAlone(t *testing.T) {
	newLab(t)
	run(t, `qdisc add dev sw ingress
		filter add dev sw ingress pref 65530 protocol ip flower dst_ip 192.0.2.1 action drop
		filter add dev sw ingress pref 65529 protocol all handle 0x7a000002 flower dst_mac 02:00:00:00:00:99 action drop cookie 0123456789abcdef0123456789abcdef
		`, "tc", "-batch", "-")
	before := filters(t)
	table, want := openLab(t, ""), new(flow.Table)
	table.handle = handleMark // so that the next one would be the stranger's
	refusals := send(t, table, want, `
		priority=6,ip actions=drop
		priority=5,dl_vlan=5 actions=drop
		priority=5,dl_vlan=5 actions=normal
		priority=4,ip actions=normal`)
	if strings.Count(refusals, "at tc priority 65530: Filter with specified priority/protocol not found") != 2 {
		t.Errorf("the refusals are:\n%s", refusals)
	}
	checkHeld(t, table, want)
	mustSend(t, table, want, "delete")
	if after := filters(t); after != before {
		t.Errorf("others had\n%s\nand now have\n%s", before, after)
	}
}

func TestKernelSharedPref(t *testing.T) {
	newLab(t)
	table, want := openLab(t, ""), new(flow.Table)
	contains(t, send(t, table, want, `
		priority=45001,tcp actions=drop
		priority=45002,udp actions=drop
		priority=45002,ip actions=normal`), "bad_priority", "overlaps priority=45001,tcp")
	checkHeld(t, table, want)
	if want.Len() != 2 {
		t.Errorf("%d rules were taken, not 2", want.Len())
	}
}

// A veth offloads nothing, so both settings must fail, and leave nothing behind.
func TestKernelFailedOffload(t *testing.T) {
	newLab(t)
	for _, setting := range []string{"hardware", "both"} {
		table, want := openLab(t, ",offload="+setting), new(flow.Table)
		refusals := send(t, table, want, strings.Repeat("ip actions=drop\ndl_vlan=5 actions=drop\n", 2))
		t.Log(refusals)
		if n := strings.Count(refusals, "sw did not offload the rule: "); n != 4 || filters(t) != "" {
			t.Errorf("%s: %d refusals of 4, and the filters are:\n%s", setting, n, filters(t))
		}
	}
	// Far more refusals than the socket's buffer holds.
	var many strings.Builder
	for port := range 600 {
		many.WriteString("tcp,tp_dst=" + strconv.Itoa(port) + " actions=drop\n")
	}
	if n := strings.Count(send(t, openLab(t, ",offload=hardware"), new(flow.Table), many.String()), "operation not supported"); n != 600 {
		t.Errorf("%d refusals of 600", n)
	}
}

func TestKernelMendsHalfWrittenRules(t *testing.T) {
	lab, want := newLab(t), new(flow.Table)
	table := openLab(t, "")
	mustSend(t, table, want, "dl_vlan=5 actions=output:1\ndl_vlan=6 actions=output:2")
	stale, orphan := flowtest.Mod("dl_vlan=5 actions=drop").Rule, flowtest.Mod("dl_vlan=0 actions=drop").Rule
	changeTwin, _ := table.writes(&stale, table.entries[table.rules.Get(stale.Key())].handle, true)
	addTwin, _ := table.writes(&orphan, table.newHandle(), false)
	lonely := table.rules.Get(flowtest.Mod("dl_vlan=6 actions=drop").Key())
	must.Do(table.mustRun([]*request{changeTwin[0], addTwin[0], table.deletes(lonely, table.entries[lonely].handle)[1]}))

	checkHeld(t, openLab(t, ""), want)
	lab.check(want, packetsFor(rand.New(rand.NewPCG(1, 3)), want, 100))
}

func TestKernelCounters(t *testing.T) {
	lab, want, rng := newLab(t), new(flow.Table), rand.New(rand.NewPCG(1, 4))
	table := openLab(t, "")
	const rule = "send_flow_rem,dl_vlan=5,udp"
	for _, c := range []struct {
		mod     string
		packets uint64
	}{
		{"add " + rule + " actions=" + strings.Repeat("output:1,", maxOutputs) + "normal", 10},
		{"modify " + rule + " actions=drop", 20},
		{"add " + rule + " actions=output:2", 30},
		{"modify reset_counts," + rule + " actions=normal", 10},
	} {
		mustSend(t, table, want, c.mod)
		for range 10 {
			lab.check(want, []packet{randomPacket(rng, want.Sorted()[0].Match)})
		}
		if got := must.Get(table.read())[0]; got.packets != c.packets || got.bytes < 48*c.packets || got.age == 0 {
			t.Errorf("after %s: %+v, want %d packets", c.mod, got.usage, c.packets)
		}
	}
}

// Software forwards by the same chains as a chip, so this shows that flower takes
// the helpers, and that a split table does what the whole one would.
func TestKernelSplitTables(t *testing.T) {
	lab, want, rng := newLab(t), new(flow.Table), rand.New(rand.NewPCG(1, 8))
	for round, mods := range []string{earlierRules, "delete_strict priority=65535,ipv6\n" + mixedFamilies, randomTrace(rng, 60), randomTrace(rng, 60)} {
		table := openLab(t, "")
		if round > 0 {
			spectrum, prestera := chips[0], chips[1]
			table.chip = chip{oneKeyPerRegion: spectrum.oneKeyPerRegion, jumpNeedsFilter: spectrum.jumpNeedsFilter, cannotReplace: prestera.cannotReplace}
			must.Do(table.takeOver())
		}
		mustSend(t, table, want, mods)
		lab.check(want, packetsFor(rng, want, 150))
		checkHeld(t, table, want)
	}
	contains(t, filters(t), "goto chain 6")
	mustSend(t, openLab(t, ""), want, "delete")
	if left := filters(t); left != "" {
		t.Errorf("an empty table has the filters\n%s", left)
	}
}

func TestKernelRefusesASharedBlock(t *testing.T) {
	newLab(t)
	run(t, "", "tc", "qdisc", "add", "dev", "sw", "ingress_block", "7", "clsact")
	_, err := openTable(must.Get(ParseAddress(labAddress)))
	contains(t, fmt.Sprint(err), "shared block")
}
