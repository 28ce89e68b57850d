package measure

import (
	"encoding/binary"
	"slices"
	"time"

	"tailor/flow"
	"tailor/internal/fitness"
	"tailor/internal/must"
)

// Every probe rule carries this cookie, "tailor" in ASCII. Where the table allows,
// it matches only packets whose two addresses both lie in 198.18.0.0/15, which
// RFC 2544 sets aside for benchmarks.
const (
	cookie = 0x7461696c6f720001
	// addresses is the number of destinations, and so of different probe rules of one kind.
	addresses = 1 << 17
	// lifetime outlasts any run. It removes the rules of one that was killed.
	lifetime = 30 * time.Minute
)

var (
	// ours covers every probe rule of the usual form.
	ours = must.Get(flow.ParseMatch("ip,nw_src=198.19.255.0/24,nw_dst=198.18.0.0/15"))

	// The rules of timed bursts, with few fields and with many. All exist in OpenFlow 1.0.
	narrow = must.Get(flow.ParseMatch("ip,nw_src=198.19.255.1,nw_dst=198.18.0.0/15"))
	wide   = must.Get(flow.ParseMatch("tcp,nw_src=198.19.255.1,nw_dst=198.18.0.0/15," +
		"dl_src=02:00:00:00:00:01,dl_dst=02:00:00:00:00:02,dl_vlan=1,nw_tos=32,tp_src=9,tp_dst=9"))
	narrowFields = countFields(narrow)

	// probed covers the probe packets, and the rules that catch them.
	probed      = must.Get(flow.ParseMatch("ip,nw_src=198.19.255.2,nw_dst=198.18.0.0/15"))
	probeSource = [4]byte{198, 19, 255, 2}

	// forms are what the timed rules can look like, the usual form first. The others
	// are for a routing table, a bridging table with and without VLANs, and an IPv6
	// table. Their addresses are for benchmarks (RFC 5180) or belong to no vendor.
	forms = []flow.Match{
		narrow,
		must.Get(flow.ParseMatch("ip,nw_dst=198.18.0.0/15")),
		must.Get(flow.ParseMatch("dl_vlan=4095,dl_dst=02:74:61:6a:00:00/ff:ff:ff:fe:00:00")),
		must.Get(flow.ParseMatch("dl_dst=02:74:61:6a:00:00/ff:ff:ff:fe:00:00")),
		must.Get(flow.ParseMatch("ipv6,ipv6_dst=2001:2::/111")),
	}
	destinationFields = []*flow.Field{flow.FieldByName("nw_dst"), flow.FieldByName("ipv6_dst"), flow.FieldByName("dl_dst")}

	drop         = must.Get(flow.ParseActions("drop"))
	normal       = must.Get(flow.ParseActions("NORMAL"))
	toController = must.Get(flow.ParseActions("CONTROLLER:65535"))
)

func countFields(m flow.Match) (n int) {
	for range m.Fields() {
		n++
	}
	return n
}

// destination returns the i-th address of the range, which wraps around.
func destination(i int) []byte {
	const first = 198<<24 | 18<<16
	return binary.BigEndian.AppendUint32(nil, first+uint32(i%addresses))
}

// probeRule returns a rule that drops the packets of m.
func probeRule(table uint8, priority uint16, m flow.Match) flow.Rule {
	return flow.Rule{
		Table: table, Priority: priority, Match: m, Actions: drop,
		Cookie: cookie, HardTimeout: uint16(lifetime / time.Second),
	}
}

// destinationOf returns the field in which the rules of one form differ, and m's value of it.
func destinationOf(m flow.Match) (*flow.Field, []byte) {
	for _, f := range destinationFields {
		if value, _ := m.Get(f); value != nil {
			return f, value
		}
	}
	return nil, nil
}

// narrowed confines m to the i-th destination of its range.
func narrowed(m flow.Match, i int) flow.Match {
	f, address := destinationOf(m)
	low := address[len(address)-4:]
	binary.BigEndian.PutUint32(low, binary.BigEndian.Uint32(low)|uint32(i%addresses))
	return m.With(f, address, nil)
}

// isOurs reports whether a rule is a probe. Some switches keep no cookies, and
// there a probe is known by its addresses and its timeout.
func isOurs(r *flow.Rule) bool {
	inRange := slices.ContainsFunc(forms, func(form flow.Match) bool { return form.Covers(&r.Match) })
	probeLike := r.HardTimeout == uint16(lifetime/time.Second) && (narrow.Covers(&r.Match) || probed.Covers(&r.Match) || hasOtherForm(r.Match))
	marked := r.Cookie == cookie || (r.Cookie == 0 && probeLike)
	return (marked && inRange) || fitness.IsProbe(&r.Match)
}

// hasOtherForm reports whether m is exactly the match of a timed rule of another form than the usual.
func hasOtherForm(m flow.Match) bool {
	f, address := destinationOf(m)
	return f != nil && slices.ContainsFunc(forms[1:], func(form flow.Match) bool { return form.Covers(&m) && form.With(f, address, nil) == m })
}

// modFor returns the mod that performs op on r. A modify changes the actions,
// and an overwriting add changes them back, so that a switch can skip neither.
// The exact key needs no cookie mask, which would distort the timing: Open
// vSwitch would walk every rule with that cookie.
func modFor(op operation, r flow.Rule) flow.Mod {
	m := flow.Mod{Rule: r, Command: flow.Add}
	switch op {
	case modify:
		m.Command, m.Actions = flow.ModifyStrict, toController
	case remove:
		m.Command, m.Actions = flow.DeleteStrict, flow.Actions{}
	}
	return m
}
