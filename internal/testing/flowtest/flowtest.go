// Package flowtest makes flow-mods for tests. Its random traces live in a small
// space of packets, so they are dense with overlaps and dependencies, and every
// packet can be tried.
package flowtest

import (
	"fmt"
	"math/rand/v2"
	"strings"

	"tailor/flow"
)

// Tables is how many tables a trace uses.
const Tables = 2

// Mod parses a line that is known to be good.
func Mod(line string) *flow.Mod {
	m, err := flow.ParseMod(line)
	if err != nil {
		panic(fmt.Sprintf("%s: %v", line, err))
	}
	return &m
}

// Mods parses lines that are known to be good.
func Mods(text string) (mods []*flow.Mod) {
	for line := range strings.Lines(strings.TrimSpace(text)) {
		mods = append(mods, Mod(line))
	}
	return mods
}

// Text prints rules or mods, a line each.
func Text[T fmt.Stringer](items []T) string {
	var b strings.Builder
	for _, item := range items {
		fmt.Fprintln(&b, item)
	}
	return b.String()
}

// Trace returns n random mods of every kind.
func Trace(rng *rand.Rand, n int) []*flow.Mod {
	mods := make([]*flow.Mod, n)
	for i := range mods {
		mods[i] = Mod(line(rng, mods[:i]))
	}
	return mods
}

func line(rng *rand.Rand, earlier []*flow.Mod) string {
	pick := func(choices ...string) string { return choices[rng.IntN(len(choices))] }
	rarely := func(one int, text string) string {
		if rng.IntN(one) == 0 {
			return text
		}
		return ""
	}
	match := "ip" + pick("", ",nw_dst=10.0.0.0/30", ",nw_dst=10.0.0.0/31", ",nw_dst=10.0.0.2/31", ",nw_dst=10.0.0.1", ",nw_dst=10.0.0.2", ",nw_dst=10.0.0.4") +
		pick("", "", ",reg0=1/1", ",reg0=0/1", ",reg0=2/2", ",reg0=3/3")
	table, priority := rng.IntN(Tables), 1+rng.IntN(6)
	if len(earlier) > 0 && rng.IntN(2) == 0 {
		if m := earlier[len(earlier)-1-rng.IntN(min(len(earlier), 12))]; m.Table != flow.AllTables && m.Priority != flow.DefaultPriority {
			match, table, priority = m.Match.String(), int(m.Table), int(m.Priority)
		}
	}
	in := fmt.Sprintf("table=%d,", table)
	strict := fmt.Sprintf("priority=%d,%s", priority, match)
	actions := " actions=" + pick("drop", "output:1", "output:2", "output:1,output:3", "dec_ttl,output:2")
	cookie := rarely(5, pick("cookie=1/1,", "cookie=0/1,", "cookie=2/-1,"))
	filter := cookie + rarely(6, pick("out_port=1,", "out_port=2,"))
	switch n := rng.IntN(40); {
	case n < 22:
		return "add " + in + pick("", "cookie=1,", "cookie=2,") + rarely(15, "check_overlap,") + rarely(15, "send_flow_rem,") +
			rarely(15, "reset_counts,") + rarely(10, pick("idle_timeout=9000,", "hard_timeout=9000,")) + strict + actions
	case n < 27:
		return "modify_strict " + in + cookie + strict + actions
	case n < 29:
		return "modify " + in + cookie + match + actions
	case n < 37:
		return "delete_strict " + in + filter + strict
	case n < 38:
		return "delete_strict " + filter + strict
	}
	return "delete " + pick(in, "") + filter + match
}

// Packets returns one packet of each kind that a trace's rules can tell apart.
func Packets() (packets []flow.Match) {
	for _, host := range []int{0, 1, 2, 3, 4, 5} {
		for reg := range 4 {
			packets = append(packets, Mod(fmt.Sprintf("ip,nw_dst=10.0.0.%d,reg0=%d actions=", host, reg)).Match)
		}
	}
	return packets
}
