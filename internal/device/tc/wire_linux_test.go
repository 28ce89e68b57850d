package tc

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"tailor/flow"
	"tailor/internal/must"
)

// labAddress is the switch of every test in the guest. Port 9 is its own ingress.
const labAddress = "tc:sw,1=out1,2=out2,3=out3,9=sw"

// A lab sends packets from the device "host" to its peer "sw", and sees where they go.
type lab struct {
	tb      testing.TB
	sender  int
	outputs int            // a socket that sees what leaves any device
	stacks  []int          // sockets that see what sw passes on, one for each Ethernet type
	ports   map[int]string // by device index
	serial  uint32
}

var labTypes = []uint16{0x0800, 0x86dd, 0x0806, 0x88b5}

func newLab(tb testing.TB) *lab {
	needGuest(tb)
	var add, remove strings.Builder
	for _, pair := range [][2]string{{"sw", "host"}, {"out1", "end1"}, {"out2", "end2"}, {"out3", "end3"}} {
		fmt.Fprintf(&add, "link add %s type veth peer name %s\nlink set %[1]s up\nlink set %[2]s up\n", pair[0], pair[1])
		fmt.Fprintf(&remove, "link del %s\n", pair[0])
	}
	run(tb, add.String(), "iproute", "-batch", "-")
	tb.Cleanup(func() { run(tb, remove.String(), "iproute", "-batch", "-") })

	index := func(name string) int { return must.Get(net.InterfaceByName(name)).Index }
	open := func(device int, protocol uint16) int {
		fd := must.Get(syscall.Socket(syscall.AF_PACKET, syscall.SOCK_RAW|syscall.SOCK_NONBLOCK|syscall.SOCK_CLOEXEC, 0))
		must.Do(syscall.Bind(fd, &syscall.SockaddrLinklayer{Ifindex: device, Protocol: networkOrder(protocol)}))
		must.Do(syscall.SetsockoptInt(fd, syscall.SOL_SOCKET, syscall.SO_RCVBUFFORCE, 32<<20))
		tb.Cleanup(func() { syscall.Close(fd) })
		return fd
	}
	l := &lab{tb: tb, sender: open(index("host"), 0), outputs: open(0, protocolAll), ports: map[int]string{
		index("sw"): "in_port", index("out1"): "1", index("out2"): "2", index("out3"): "3",
	}}
	for _, etherType := range labTypes {
		l.stacks = append(l.stacks, open(index("sw"), etherType))
	}
	return l
}

// trailer ends each frame of the lab, before its serial number.
const trailer = "lab!"

// check sends packets, and fails unless each goes where the table sends it.
func (l *lab) check(table *flow.Table, packets []packet) {
	l.tb.Helper()
	first := l.serial
	allowed := make([][]string, len(packets))
	for i, p := range packets {
		allowed[i] = fates(table, 0, p.match(), nil)
		must.Get(syscall.Write(l.sender, binary.BigEndian.AppendUint32(append(p.frame(), trailer...), l.serial)))
		l.serial++
	}
	seen := make([][]string, len(packets))
	wrong := func() int {
		l.collect(func(serial uint32, where string) { seen[serial-first] = append(seen[serial-first], where) })
		for i := range packets {
			if !slices.Contains(allowed[i], fate(seen[i])) {
				return i
			}
		}
		return -1
	}
	for start := time.Now(); wrong() >= 0 && time.Since(start) < 5*time.Second; {
		time.Sleep(10 * time.Millisecond)
	}
	time.Sleep(10 * time.Millisecond) // for a packet that should not come
	if i := wrong(); i >= 0 {
		l.tb.Fatalf("packet %v went to [%s], not to one of %q; its rule in table 0 is %v",
			packets[i].match(), fate(seen[i]), allowed[i], table.Lookup(0, packets[i].match()))
	}
}

func (l *lab) collect(saw func(serial uint32, where string)) {
	frame := make([]byte, 256)
	for _, fd := range append([]int{l.outputs}, l.stacks...) {
		for {
			n, from, err := syscall.Recvfrom(fd, frame, 0)
			if err != nil {
				break
			}
			if n < 8 || !bytes.HasSuffix(frame[:n-4], []byte(trailer)) {
				continue
			}
			serial, link := binary.BigEndian.Uint32(frame[n-4:]), from.(*syscall.SockaddrLinklayer)
			if fd != l.outputs {
				saw(serial, "normal")
			} else if port := l.ports[link.Ifindex]; port != "" && link.Pkttype == syscall.PACKET_OUTGOING {
				saw(serial, port)
			}
		}
	}
}

func fate(places []string) string { return strings.Join(slices.Sorted(slices.Values(places)), " ") }

// fates returns where a packet may go from one table on. There are several
// answers where overlapping rules have one priority. A miss passes the packet on.
func fates(table *flow.Table, id uint8, p flow.Match, sofar []string) (all []string) {
	best := table.Lookup(id, p)
	if best == nil {
		return []string{fate(append(slices.Clone(sofar), "normal"))}
	}
	for r := range table.All() {
		if r.Priority != best.Priority || r.Table != id || !r.Match.Covers(&p) {
			continue
		}
		places, next := slices.Clone(sofar), uint8(0)
		for name, arg := range r.Actions.All() {
			if name == "goto_table" {
				must.Get(fmt.Sscan(arg, &next))
			} else {
				places = append(places, strings.ToLower(arg))
			}
		}
		if next != 0 {
			all = append(all, fates(table, next, p, places)...)
		} else {
			all = append(all, fate(places))
		}
	}
	return all
}

// A packet is the value of each of its fields, and of some that its protocols lack.
type packet struct {
	fields  map[string][]byte
	tagType uint16
}

// packetValues has values on both sides of each match of randomRule.
var packetValues = [][]string{
	{"in_port_oxm", "9"},
	{"vlan_tci", "0", "0", "0", "0x1005", "0x1006", "0x7005", "0x1000"},
	{"eth_src", "02:00:00:00:00:01", "02:00:00:00:01:01"},
	{"eth_dst", "02:00:00:00:00:02", "03:00:00:00:00:02"},
	{"eth_type", "0x0800", "0x0800", "0x0800", "0x86dd", "0x86dd", "0x0806", "0x88b5"},
	{"nw_proto", "6", "6", "17", "132", "1", "58", "89"},
	{"ip_src", "10.0.0.1", "10.0.1.1", "11.0.0.1"},
	{"ip_dst", "10.0.0.2", "10.0.0.3", "10.9.0.2"},
	{"ipv6_src", "2001:db8::1", "2001:db9::1"},
	{"ipv6_dst", "2001:db8::2", "2001:db8::3"},
	{"ip_dscp", "0", "46"},
	{"nw_ecn", "0", "3"},
	{"nw_ttl", "1", "64"},
	{"tcp_src", "8", "53", "1024"},
	{"tcp_dst", "0", "80", "81", "443"},
	{"tcp_flags", "0x002", "0x012", "0x010"},
}

// randomPacket returns a packet that matches m, if any can.
func randomPacket(rng *rand.Rand, m flow.Match) packet {
	p := packet{fields: map[string][]byte{}, tagType: []uint16{dot1Q, dot1AD}[rng.IntN(2)]}
	for _, row := range packetValues {
		f := flow.FieldByName(row[0])
		value, _, err := f.Parse(row[1+rng.IntN(len(row)-1)])
		must.Do(err)
		if want, mask := m.Get(f); want != nil && f != inPort {
			for i := range value {
				if mask == nil {
					value[i] = want[i]
				} else {
					value[i] = value[i]&^mask[i] | want[i]
				}
			}
		}
		p.fields[row[0]] = value
	}
	if tci := p.fields["vlan_tci"]; tci[0]|tci[1] != 0 {
		tci[0] |= tciPresent >> 8
	}
	if protocol := p.fields["nw_proto"][0]; protocol == 1 || protocol == 58 {
		p.fields["tcp_src"][0], p.fields["tcp_dst"][0] = 0, 0 // they hold ICMP's type and code
	}
	return p
}

// packetsFor returns n packets, most of them aimed at a rule.
func packetsFor(rng *rand.Rand, table *flow.Table, n int) (packets []packet) {
	rules := append(table.Sorted(), new(flow.Rule))
	for range n {
		packets = append(packets, randomPacket(rng, rules[rng.IntN(len(rules))].Match))
	}
	return packets
}

func (p packet) match() flow.Match {
	var b flow.Builder
	for name, value := range p.fields {
		b.Set(flow.FieldByName(name), value, nil)
	}
	return b.Match()
}

func (p packet) frame() []byte {
	f, be := p.fields, binary.BigEndian
	frame := slices.Concat(f["eth_dst"], f["eth_src"])
	if tci := be.Uint16(f["vlan_tci"]); tci != 0 {
		frame = be.AppendUint16(be.AppendUint16(frame, p.tagType), tci&^tciPresent)
	}
	frame = append(frame, f["eth_type"]...)

	const length = 20 + 8 // of the transport header, and of the trailer with its number
	tos, protocol, ttl := f["ip_dscp"][0]<<2|f["nw_ecn"][0], f["nw_proto"][0], f["nw_ttl"][0]
	switch be.Uint16(f["eth_type"]) {
	case 0x0800:
		frame = slices.Concat(frame, []byte{0x45, tos, 0, 20 + length, 0, 0, 0, 0, ttl, protocol, 0, 0}, f["ip_src"], f["ip_dst"])
	case 0x86dd:
		frame = slices.Concat(frame, []byte{0x60 | tos>>4, tos << 4, 0, 0, 0, length, protocol, ttl}, f["ipv6_src"], f["ipv6_dst"])
	}
	transport := make([]byte, 20)
	copy(transport, slices.Concat(f["tcp_src"], f["tcp_dst"]))
	if protocol == 1 || protocol == 58 {
		transport[0], transport[1] = f["tcp_src"][1], f["tcp_dst"][1]
	}
	be.PutUint16(transport[12:], 5<<12|be.Uint16(f["tcp_flags"]))
	return append(frame, transport...)
}
