package trace

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"tailor/flow"
)

func mustMatch(tb testing.TB, format string, args ...any) flow.Match {
	tb.Helper()
	m, err := flow.ParseMatch(fmt.Sprintf(format, args...))
	if err != nil {
		tb.Fatal(err)
	}
	return m
}

// Each packet that a filter takes must match just one of its rules, and no other packet any.
func TestFilterExpandsExactly(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for range 300 {
		low := rng.IntN(1 << (1 + rng.IntN(16)))
		high := low + rng.IntN(1<<16-low)
		mask := rng.IntN(64) * rng.IntN(2)
		flags, protoMask := rng.IntN(64)&mask, 0xff*rng.IntN(2)
		line := fmt.Sprintf("@10.0.0.0/8 0.0.0.0/0 1024 : 65535 %d : %d 0x06/%#x %#x/%#x", low, high, protoMask, flags<<8, mask<<8)
		rules := readClean(t, line).events
		for range 40 {
			src := []int{1023, 1024, rng.IntN(1 << 16)}[rng.IntN(3)]
			dst := []int{low - 1, low, high, high + 1, rng.IntN(1 << 16)}[rng.IntN(5)] & 0xffff
			f := []int{flags, rng.IntN(64)}[rng.IntN(2)]
			want := src >= 1024 && dst >= low && dst <= high
			proto := fmt.Sprintf("tcp,tcp_flags=%d", f)
			if rng.IntN(3) > 0 {
				want = want && f&mask == flags
			} else {
				proto, want = "udp", want && protoMask == 0 && mask == 0
			}
			packet := mustMatch(t, "%s,nw_src=10.1.1.1,tp_src=%d,tp_dst=%d", proto, src, dst)
			n := 0
			for _, e := range rules {
				if e.Mod.Match.Covers(&packet) {
					n++
				}
			}
			if n > 1 || (n == 1) != want {
				t.Fatalf("%s: %v matches %d rules", line, packet, n)
			}
		}
	}
}

func TestFieldsWithoutMasksAreListed(t *testing.T) {
	for columns, want := range map[string][]string{
		"0 : 65535 0 : 65535 0x2e/0xfe":               {"ip,nw_proto=46", "ip,nw_proto=47"},
		"0 : 65535 0 : 65535 0x01/0xff 0x0800/0xfe00": {"icmp,icmp_type=8", "icmp,icmp_type=9"},
		"3:3,1:2;1/255,":                              {"icmp,icmp_type=3,icmp_code=1", "icmp,icmp_type=3,icmp_code=2"},
		"0 : 65535 0 : 65535 0x06/0xff 0x0002/0x0012": {"tcp,tcp_flags=+syn-ack"},
	} {
		var got []string
		for _, e := range readClean(t, "@0.0.0.0/0 0.0.0.0/0 "+columns).events {
			got = append(got, e.Mod.Match.String())
		}
		if !slices.Equal(got, want) {
			t.Errorf("%s: got %q", columns, got)
		}
	}
}

func TestLevelsAgainstDefinition(t *testing.T) {
	rng := rand.New(rand.NewPCG(2, 2))
	for _, n := range []int{0, 1, 63, 64, 65, 700} {
		matches := make([]flow.Match, n)
		for i := range matches {
			matches[i] = mustMatch(t, "ip,nw_src=%d.0.0.0/%d,nw_dst=%d.0.0.0/%d", rng.IntN(256), rng.IntN(9), rng.IntN(256), rng.IntN(9))
		}
		want := make([]int, n)
		for i := n - 1; i >= 0; i-- {
			want[i] = 1
			for j := i + 1; j < n; j++ {
				if matches[i].Overlaps(&matches[j]) {
					want[i] = max(want[i], want[j]+1)
				}
			}
		}
		if got := Levels(matches); !slices.Equal(got, want) {
			t.Errorf("%d matches: got %v, want %v", n, got, want)
		}
	}
}

func TestMoreFiltersThanPriorities(t *testing.T) {
	var set strings.Builder
	const rest = " 0.0.0.0/0 0 : 65535 0 : 65535 0x00/0x00\n"
	for i := range 1 << 16 {
		fmt.Fprintf(&set, "@10.%d.%d.0/24%s", i>>8, i&0xff, rest)
	}
	set.WriteString("@10.0.0.0/9" + rest + "@0.0.0.0/0" + rest)
	events := readClean(t, set.String()).events
	for i, want := range map[int]uint16{0: 3, 1<<15 - 1: 3, 1 << 15: 2, 1 << 16: 2, 1<<16 + 1: 1} {
		if got := events[i].Mod.Priority; got != want {
			t.Errorf("filter %d has priority %d, want %d", i+1, got, want)
		}
	}
}
