package fitness

import (
	"fmt"
	"slices"

	"tailor/flow"
	"tailor/internal/must"
)

// A form is a match with one number left open. The first number makes it a
// placeholder's and the second a probe's. A table that takes one takes the
// other, and yet no probe can overwrite or delete a placeholder.
var forms = []struct {
	text               string
	placeholder, probe int
}{
	// The last port that could exist, and a source that only a destination may be.
	{"in_port=65279,dl_src=03:74:61:69:6c:%x", 0x72, 0x73},
	// For a switch that checks in_port against its ports.
	{"dl_src=03:74:61:69:6c:%x", 0x72, 0x73},
	// For an IPv4 ACL: a multicast source, and a destination in 0.0.0.0/8, which only a source may be.
	{"ip,nw_src=239.116.108.114,nw_dst=0.116.108.%d", 114, 115},
	// For an IPv4 routing table.
	{"ip,nw_dst=0.116.108.%d", 114, 115},
	// For a bridging table: the VLAN that 802.1Q reserves.
	{"dl_vlan=4095,dl_dst=02:74:61:69:6c:%x", 0x72, 0x73},
	// For a bridging table that checks the VLAN: one of the 2^46 addresses that no vendor assigns.
	{"dl_dst=02:74:61:69:6c:%x", 0x72, 0x73},
	// For an IPv6 table: an address in the block that RFC 6666 sets aside for discarding.
	{"ipv6,ipv6_dst=100::7461:696c:%x", 0x6f72, 0x6f73},
	// For a table that admits VLANs to ports.
	{"in_port=%d,dl_vlan=4095", 65279, 65278},
}

// Shapes are the matches that a placeholder can have, the likeliest to be
// accepted first. No real packet has one, and no controller has a use for one.
// Switches hold them across releases, so none may ever change or go.
var Shapes []flow.Match

var (
	// probes[i] is the match with which Shapes[i] is tried.
	probes []flow.Match
	// reserved holds both.
	reserved []flow.Match
)

func init() {
	for _, f := range forms {
		Shapes = append(Shapes, must.Get(flow.ParseMatch(fmt.Sprintf(f.text, f.placeholder))))
		probes = append(probes, must.Get(flow.ParseMatch(fmt.Sprintf(f.text, f.probe))))
	}
	reserved = append(append(reserved, Shapes...), probes...)
}

// IsShape reports whether m is the match of a placeholder or of a probe.
func IsShape(m *flow.Match) bool { return slices.Contains(reserved, *m) }

// IsProbe reports whether m is the match of a probe. A rule with such a match
// was left by a check that was cut short, and can be deleted.
func IsProbe(m *flow.Match) bool { return slices.Contains(probes, *m) }
