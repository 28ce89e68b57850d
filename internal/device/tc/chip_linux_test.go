package tc

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/must"
	"tailor/internal/testing/flowtest"
)

// A bench is tailor on a fake chip, beside the table that it should hold.
type bench struct {
	*testing.T
	kernel *fakeKernel
	table  *table
	want   *flow.Table
	rng    *rand.Rand
}

func newBench(t *testing.T, d fakeDriver, offload Offload) *bench {
	b := &bench{T: t, kernel: newFakeKernel(d), want: new(flow.Table), rng: rand.New(rand.NewPCG(2, 7))}
	b.reopen(offload, d.name())
	return b
}

func (b *bench) reopen(offload Offload, driver string) {
	b.Helper()
	var err error
	if b.table, err = b.kernel.open(offload, driver); err != nil {
		b.Fatal(err)
	}
}

func (b *bench) send(mods string) string { b.Helper(); return send(b, b.table, b.want, mods) }

func (b *bench) mustSend(mods string) { b.Helper(); mustSend(b, b.table, b.want, mods) }

// check compares the chip's forwarding with the table's, and then the rules that are read back.
func (b *bench) check() {
	b.Helper()
	for _, p := range packetsFor(b.rng, b.want, 40) {
		b.checkPacket(p.match(), b.want)
	}
	before := len(b.kernel.filters)
	checkHeld(b, b.table, b.want)
	if after := len(b.kernel.filters); after != before {
		b.Fatalf("a read has turned %d filters into %d", before, after)
	}
	switch d := b.kernel.driver.(type) {
	case *fakeSpectrum:
		b.checkNone(d.faults)
	case *fakePrestera:
		b.checkNone(d.faults)
	}
}

func (b *bench) checkNone(faults []string) {
	b.Helper()
	if len(faults) > 0 {
		b.Fatal(faults)
	}
}

func (b *bench) checkPacket(p flow.Match, tables ...*flow.Table) {
	b.Helper()
	var allowed []string
	for _, table := range tables {
		allowed = append(allowed, fates(table, 0, p, nil)...)
	}
	if got := b.kernel.forward(&p); !slices.Contains(allowed, got) {
		b.Fatalf("the chip sends %v to [%s], not to one of %q", p, got, allowed)
	}
}

// sendHitless checks after every request that packets go where they did before the mod, or will after it.
func (b *bench) sendHitless(mod string) (refusal string) {
	b.Helper()
	after := new(flow.Table)
	for r := range b.want.All() {
		after.Commit(flow.Change{New: r})
	}
	must.Do(after.Apply(flowtest.Mod(mod)))
	var packets []flow.Match
	for _, p := range packetsFor(b.rng, after, 30) {
		packets = append(packets, p.match())
	}
	b.kernel.afterEach = func() {
		for _, p := range packets {
			b.checkPacket(p, b.want, after)
		}
	}
	defer func() { b.kernel.afterEach = nil }()
	return b.send(mod)
}

func eachOffload(t *testing.T, test func(*testing.T, Offload)) {
	for _, offload := range []Offload{Hardware, Both} {
		t.Run(string(offload), func(t *testing.T) { test(t, offload) })
	}
}

// The other tests prove something only if the fakes have the drivers' faults.
func TestFakesHaveTheDriversFaults(t *testing.T) {
	stranger := flowtest.Mod("vlan_tci=0,ipv6,ipv6_src=2001:db9::1 actions=drop").Match
	for d, rule := range map[fakeDriver]string{
		new(fakePrestera): "ipv6,ipv6_src=2001:db8::1 actions=drop",
		newFakeSpectrum(): "vlan_tci=0x1000/0x1000 actions=drop",
	} {
		b := newBench(t, d, Hardware)
		b.reopen(Hardware, "")
		b.mustSend(rule)
		if b.kernel.forward(&stranger) == "normal" {
			t.Errorf("%s has not widened %s", d.name(), rule)
		}
	}
	b := newBench(t, newFakeSpectrum(), Hardware)
	b.reopen(Hardware, "")
	b.mustSend("priority=1,ip actions=drop\npriority=3,ip actions=drop")
	contains(t, b.send("priority=2,ipv6,ipv6_src=2001:db8::1 actions=drop"), "operation not supported")
	contains(t, b.send("priority=3,ipv6,ipv6_src=2001:db8::1 actions=drop"), "invalid argument")
	contains(t, b.send("arp actions=goto_table:1"), "no such file")
}

// Whatever the priorities, a rule is refused by name before the driver sees it, or the chip does exactly what it says.
func TestChipsForwardExactly(t *testing.T) {
	eachOffload(t, func(t *testing.T, offload Offload) {
		for _, d := range []fakeDriver{newFakeSpectrum(), new(fakePrestera)} {
			b, most := newBench(t, d, offload), 0
			for round := range 24 {
				for refusal := range strings.Lines(b.send(randomTrace(b.rng, 40))) {
					contains(t, refusal, "the driver "+d.name(), "(Linux 6.12, ")
				}
				b.check()
				most = max(most, b.want.Len())
				b.reopen(offload, d.name())
				if round%4 == 3 {
					b.mustSend("delete")
					if n := len(b.kernel.filters); n > 0 {
						t.Fatalf("%s: an empty table has %d filters", d.name(), n)
					}
				}
			}
			if most < 10 {
				t.Errorf("%s never held more than %d rules", d.name(), most)
			}
		}
	})
}

func TestChipsRefuseByName(t *testing.T) {
	spectrum, prestera := newBench(t, newFakeSpectrum(), Hardware), newBench(t, new(fakePrestera), Hardware)
	for rule, want := range map[string][2]string{ // on Spectrum and on Prestera; "" if it is taken
		"ipv6,ipv6_src=2001:db8::1 actions=normal": {"", "would ignore ipv6_src"},
		"vlan_tci=0x1000/0x1000 actions=drop":      {"would ignore the presence of a VLAN tag", ""},
		"dl_vlan=0 actions=drop":                   {"would ignore the presence", ""},
		"dl_vlan_pcp=0 actions=drop":               {"would ignore the presence", "would ignore the VLAN priority"},
		"dl_vlan=5,dl_vlan_pcp=3 actions=drop":     {"", "would ignore the VLAN priority"},
		"dl_vlan=5 actions=drop":                   {"", ""},
		"vlan_tci=0 actions=drop":                  {"absence of a VLAN tag", "absence of a VLAN tag"},
		"icmp,icmp_type=8 actions=drop":            {"cannot take icmp_type", ""},
		"sctp,tp_dst=9 actions=drop":               {"sctp_dst", "sctp_dst"},
		"tcp,tcp_flags=+syn actions=drop":          {"", "tcp_flags"},
		"tcp,tcp_flags=2 actions=drop":             {"reserved bits of tcp_flags", "tcp_flags"},
		"ip,ip_dscp=1,nw_ttl=1 actions=drop":       {"", "ip_dscp and nw_ttl"},
		"arp actions=output:1,output:2":            {"", "an output action"},
		"udp actions=output:1,output:2,normal":     {"more than two outputs", "an output action"},
		"table=3,ip actions=drop":                  {"", "a table after 2"},
		"ip actions=goto_table:4":                  {"", "goto_table to a table after 2"},
	} {
		for i, b := range []*bench{spectrum, prestera} {
			if got := b.send(rule); !strings.Contains(got, want[i]) || (got == "") != (want[i] == "") {
				t.Errorf("%s on %s: got %q, want %q", rule, b.kernel.driver.name(), got, want[i])
			}
		}
	}
	spectrum.check()
	prestera.check()
}

// mixedFamilies has IPv6 rules at, between and around the priorities of others, with ever wider keys.
const mixedFamilies = `priority=30,ip,nw_src=10.0.0.1 actions=output:1
priority=10,tcp,dl_src=02:00:00:00:00:01 actions=output:2
priority=0 actions=drop
priority=65535,udp6,tp_dst=80 actions=output:3
priority=30,ipv6,ipv6_src=2001:db8::1,ipv6_dst=2001:db8::2 actions=normal
priority=20,ipv6,ipv6_dst=2001:db8::3 actions=output:2
priority=25,dl_vlan=5 actions=output:3
priority=22,tcp6,ipv6_src=2001:db9::/32,ip_dscp=46,tcp_flags=+syn actions=output:1
priority=21,in_port=9,dl_dst=03:00:00:00:00:02 actions=goto_table:1
table=1,priority=5,ipv6,nw_ttl=1 actions=drop
delete table=1`

func TestSpectrumSplitsWithoutAGap(t *testing.T) {
	eachOffload(t, func(t *testing.T, offload Offload) {
		b := newBench(t, newFakeSpectrum(), offload)
		for mod := range strings.Lines(mixedFamilies) {
			if refusal := b.sendHitless(mod); refusal != "" {
				t.Fatal(mod, refusal)
			}
			b.check()
		}
	})
}

func TestSpectrumSpendsNoSlotOnATwin(t *testing.T) {
	for offload, filters := range map[Offload]int{Hardware: 1, Both: 2} {
		b := newBench(t, newFakeSpectrum(), offload)
		b.mustSend("dl_vlan=5,ip actions=drop")
		if b.kernel.slotsUsed() != 1 || len(b.kernel.filters) != filters {
			t.Errorf("%s: %d slots and %d filters", offload, b.kernel.slotsUsed(), len(b.kernel.filters))
		}
	}
}

func TestCountersOutlastASplit(t *testing.T) {
	b := newBench(t, newFakeSpectrum(), Hardware)
	b.mustSend("priority=0 actions=drop")
	var sent uint64
	for mod := range strings.Lines("priority=2,tcp6 actions=drop\npriority=3,dl_vlan=5 actions=drop\npriority=4,ipv6,nw_ttl=1 actions=drop") {
		for _, p := range packetsFor(b.rng, b.want, 30) {
			b.checkPacket(p.match(), b.want)
			sent++
		}
		b.mustSend(mod)
		var counted uint64
		for _, r := range must.Get(b.table.read()) {
			counted += r.packets
		}
		if counted != sent {
			t.Fatalf("after %s the rules have counted %d of %d packets", mod, counted, sent)
		}
	}
}

func TestSpectrumRefusesAKeyThatIsTooWide(t *testing.T) {
	eachOffload(t, func(t *testing.T, offload Offload) {
		d := newFakeSpectrum()
		d.maxParts = 10
		b := newBench(t, d, offload)
		b.mustSend("priority=1,tcp6,ipv6_src=2001:db8::1,ipv6_dst=2001:db8::2,tp_dst=80 actions=drop")
		contains(t, b.sendHitless("priority=2,dl_dst=03:00:00:00:00:02 actions=drop"), "one key of nw_proto, tp_dst, ipv6_src, ipv6_dst, eth_dst", "table 0")
		b.mustSend("priority=2,ip,dl_dst=03:00:00:00:00:02 actions=drop")
		b.check()
	})
}

// The chip runs out of slots at each request in turn.
func TestFullSpectrumRefusesAndGoesOn(t *testing.T) {
	eachOffload(t, func(t *testing.T, offload Offload) {
		for slots := range 24 {
			d := newFakeSpectrum()
			d.slots = slots
			b := newBench(t, d, offload)
			refusals := b.send(mixedFamilies + "\nmodify actions=output:3")
			for refusal := range strings.Lines(refusals) {
				if !strings.HasPrefix(refusal, flow.TableFull) && !strings.Contains(refusal, "no room for one key") {
					t.Errorf("with %d slots: %s", slots, refusal)
				}
			}
			if slots < 10 && !strings.Contains(refusals, flow.TableFull) {
				t.Errorf("%d slots were enough", slots)
			}
			b.check()
		}
	})
}

// The writer is killed at each request in turn, and its successor sends the mod again.
func TestChipsSurviveAKill(t *testing.T) {
	for mods, newDriver := range map[string]func() fakeDriver{
		mixedFamilies: func() fakeDriver { return newFakeSpectrum() },
		"dl_vlan=5 actions=drop\ndl_vlan=5 actions=normal": func() fakeDriver { return new(fakePrestera) },
	} {
		for killed, n := true, 1; killed; n++ {
			b := newBench(t, newDriver(), Hardware)
			killed, b.kernel.dieAt = false, b.kernel.requests+n
			for mod := range strings.Lines(mods) {
				_, _, err := b.table.apply(t.Context(), []backends.Step{{Mod: flowtest.Mod(mod)}})
				if errors.Is(err, errKilled) {
					killed, b.kernel.dieAt = true, 0
					b.reopen(Hardware, b.kernel.driver.name())
					b.mustSend(mod)
				} else {
					must.Do(errors.Join(err, b.want.Apply(flowtest.Mod(mod))))
				}
			}
			b.kernel.dieAt = 0
			b.check()
			b.mustSend("delete")
			if left := len(b.kernel.filters); left > 0 {
				t.Fatalf("a kill at request %d has left %d filters", n, left)
			}
		}
	}
}

func TestPresteraModifiesWithoutAGap(t *testing.T) {
	eachOffload(t, func(t *testing.T, offload Offload) {
		b := newBench(t, new(fakePrestera), offload)
		b.mustSend("priority=0 actions=normal\ntable=1 actions=drop\npriority=2,ip actions=drop\npriority=3,in_port=9,dl_vlan=5 actions=drop")
		for mod := range strings.Lines("modify_strict priority=2,ip actions=goto_table:1\npriority=3,in_port=9,dl_vlan=5 actions=goto_table:1") {
			if refusal := b.sendHitless(mod); refusal != "" {
				t.Fatal(refusal)
			}
			b.check()
		}
	})
}

// earlierRules load on Spectrum without a split, in this order.
const earlierRules = `table=1,priority=1,ip actions=output:3
priority=65535,ipv6 actions=goto_table:1
priority=40,ip,nw_src=10.0.0.1 actions=output:1
priority=30,dl_vlan=5 actions=output:2
priority=20,ipv6,ipv6_src=2001:db8::1 actions=output:1
priority=10,ipv6,ipv6_dst=2001:db8::3 actions=drop`

func TestUnsplitFiltersAreTakenOver(t *testing.T) {
	eachOffload(t, func(t *testing.T, offload Offload) {
		for _, earlier := range []Offload{Software, Hardware, Both} {
			b := newBench(t, newFakeSpectrum(), earlier)
			b.reopen(earlier, "")
			b.mustSend(earlierRules)
			b.reopen(offload, b.kernel.driver.name())
			b.check()
			b.mustSend(`delete_strict priority=65535,ipv6
				priority=35,ipv6,ipv6_src=2001:db9::1 actions=output:3
				priority=15,ip,nw_ttl=1 actions=drop
				delete table=1
				priority=50,udp actions=goto_table:1`)
			b.check()

			b.reopen(Software, b.kernel.driver.name())
			checkHeld(t, b.table, b.want)
			if n := b.kernel.slotsUsed(); n > 0 {
				t.Errorf("offload=software has left %d filters on the chip", n)
			}
			b.reopen(offload, b.kernel.driver.name())
			b.check()
		}
	})
}

func TestAFullChipIsTakenOverUnsplit(t *testing.T) {
	d := newFakeSpectrum()
	b := newBench(t, d, Hardware)
	b.reopen(Hardware, "")
	b.mustSend("priority=20,ipv6,ipv6_src=2001:db8::1 actions=output:1\npriority=0 actions=drop")
	d.slots = 3
	b.reopen(Hardware, d.name())
	contains(t, b.table.warning, "table 0 may refuse new rules")
	b.check()
	d.slots = 10
	b.mustSend("priority=10,ipv6,nw_ttl=1 actions=normal")
	b.check()
}

func TestWidenedFiltersAreReported(t *testing.T) {
	const rule = "ipv6,ipv6_src=2001:db8::1 actions=normal"
	b := newBench(t, new(fakePrestera), Software)
	b.mustSend(rule)
	_, err := b.kernel.open(Hardware, "Prestera DX")
	contains(t, fmt.Sprint(err), "cannot offload the rule", "would ignore ipv6_src")
	if b.kernel.slotsUsed() > 0 {
		t.Error("the rule has reached the chip")
	}

	b.reopen(Hardware, "")
	b.reopen(Hardware, "Prestera DX")
	contains(t, b.table.warning, "delete the rule", "would ignore ipv6_src")
	checkHeld(t, b.table, b.want)
	b.mustSend("delete")
	b.check()
}

func TestOnlyAMissingModuleIsWorthARetry(t *testing.T) {
	b := newBench(t, newFakeSpectrum(), Hardware)
	for words, retry := range map[string]bool{"": false, "TC classifier not found": true, "Failed to load TC action module": true} {
		refusal, err := b.table.outcome(&request{kind: rtmNewFilter, errno: syscall.ENOENT, words: words})
		if (err != nil) != retry || (refusal != nil) == retry {
			t.Errorf("ENOENT with %q: %v, %v", words, refusal, err)
		}
	}
}

func TestConnectionKnowsTheDriver(t *testing.T) {
	k := newFakeKernel(newFakeSpectrum())
	for _, driver := range []string{"mscc_felix", "ocelot-switch", "sparx5-switch", "lan966x-switch"} {
		_, err := k.open(Both, driver)
		contains(t, fmt.Sprint(err), "the driver "+driver, "use offload=software")
		must.Get(k.open(Software, driver))
	}
	for _, c := range []struct {
		offload Offload
		driver  string
		warns   bool
	}{{Hardware, "mlx5_core", true}, {Both, "", true}, {Software, "mlx5_core", false}, {Hardware, "mlxsw_spectrum", false}} {
		d := &ingress{table: must.Get(k.open(c.offload, c.driver))}
		if warning := d.Info().Warning; (warning != "") != c.warns || (c.warns && !strings.Contains(warning, c.driver)) {
			t.Errorf("%+v: the warning is %q", c, warning)
		}
	}
	k.shared = true
	_, err := k.open(Software, "")
	contains(t, fmt.Sprint(err), "shared block")
}
