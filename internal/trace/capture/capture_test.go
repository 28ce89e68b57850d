package capture

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
)

// A packet is a TCP segment for a test to put in a capture.
type packet struct {
	route
	seq, ack uint32
	syn      bool
	data     []byte
}

func between(from, to string) route {
	return route{netip.MustParseAddrPort(from), netip.MustParseAddrPort(to)}
}

var toSwitch = between("10.0.0.1:7001", "10.0.0.2:40000")

// A framing is a link type and its header for an IPv4 or IPv6 packet.
type framing struct {
	link   layers.LinkType
	header func(etherType string) string
}

var (
	macs     = strings.Repeat("\x02", 12)
	ethernet = framing{layers.LinkTypeEthernet, func(t string) string { return macs + t }}
	framings = map[string]framing{
		"Ethernet":  ethernet,
		"VLAN":      {layers.LinkTypeEthernet, func(t string) string { return macs + "\x81\x00\x00\x07" + t }},
		"two VLANs": {layers.LinkTypeEthernet, func(t string) string { return macs + "\x88\xa8\x00\x01\x81\x00\x00\x07" + t }},
		"cooked":    {layers.LinkTypeLinuxSLL, func(t string) string { return "\x00\x00\x00\x01\x00\x06" + macs[:8] + t }},
		"cooked 2":  {layers.LinkTypeLinuxSLL2, func(t string) string { return t + "\x00\x00\x00\x00\x00\x01\x00\x01\x00\x06" + macs[:8] }},
		"raw":       {layers.LinkTypeRaw, func(string) string { return "" }},
		"loopback": {layers.LinkTypeNull, func(t string) string {
			return map[string]string{"\x08\x00": "\x02", "\x86\xdd": "\x1e"}[t] + "\x00\x00\x00"
		}},
	}
)

func (p packet) frame(f framing) []byte {
	from, to := p.from.Addr().AsSlice(), p.to.Addr().AsSlice()
	etherType, ip := "\x08\x00", gopacket.SerializableLayer(&layers.IPv4{Version: 4, Protocol: layers.IPProtocolTCP, SrcIP: from, DstIP: to})
	if len(from) > 4 {
		etherType, ip = "\x86\xdd", &layers.IPv6{Version: 6, NextHeader: layers.IPProtocolTCP, SrcIP: from, DstIP: to}
	}
	tcp := &layers.TCP{SrcPort: layers.TCPPort(p.from.Port()), DstPort: layers.TCPPort(p.to.Port()), Seq: p.seq, Ack: p.ack, ACK: p.ack != 0, SYN: p.syn}
	buf := gopacket.NewSerializeBuffer()
	must.Do(gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true}, ip, tcp, gopacket.Payload(p.data)))
	return append([]byte(f.header(etherType)), buf.Bytes()...)
}

// save returns a capture in which packet i comes at second i, cut to snap bytes.
func save(f framing, ng bool, snap int, packets []packet) []byte {
	var file bytes.Buffer
	old := pcapgo.NewWriter(&file)
	write, flush := old.WritePacket, func() error { return nil }
	if ng {
		w, err := pcapgo.NewNgWriter(&file, f.link)
		must.Do(err)
		write, flush = w.WritePacket, w.Flush
	} else {
		must.Do(old.WriteFileHeader(uint32(snap), f.link))
	}
	for i, p := range packets {
		frame := p.frame(f)
		kept := frame[:min(snap, len(frame))]
		must.Do(write(gopacket.CaptureInfo{Timestamp: time.Unix(int64(i+1), 0), CaptureLength: len(kept), Length: len(frame)}, kept))
	}
	must.Do(flush())
	return file.Bytes()
}

func plain(packets ...packet) []byte { return save(ethernet, false, 1<<16, packets) }

// read returns the messages in file, and its warnings and error as one text.
func read(file []byte) (messages []Message, trouble string) {
	r, err := NewReader(bytes.NewReader(file), func(_ int, text string) { trouble += text + "\n" })
	for err == nil {
		var m Message
		if m, err = r.Next(); err == nil {
			messages = append(messages, m)
		}
	}
	if !errors.Is(err, io.EOF) {
		trouble += err.Error()
	}
	return messages, trouble
}

// session returns a hello and n flow-mods whose bodies are noise with many zeros.
func session(rng *rand.Rand, n int) [][]byte {
	messages := [][]byte{ofp.New(ofp.V13, ofp.TypeHello, 0, nil)}
	for xid := range n {
		body := make([]byte, 48+8*rng.IntN(30))
		for i := range body {
			body[i] = byte(rng.IntN(256) * rng.IntN(2))
		}
		messages = append(messages, ofp.New(ofp.V13, ofp.TypeFlowMod, uint32(xid), body))
	}
	return messages
}

// segments cuts data at random into packets, of which the first is the SYN.
func segments(rng *rand.Rand, r route, seq uint32, data []byte) []packet {
	packets := []packet{{route: r, seq: seq - 1, syn: true}}
	for at := 0; at < len(data); {
		n := min(1+rng.IntN(1<<rng.IntN(10)), len(data)-at)
		packets = append(packets, packet{route: r, seq: seq + uint32(at), data: data[at : at+n]})
		at += n
	}
	return packets
}

func same(got []Message, want [][]byte) bool {
	return slices.EqualFunc(got, want, func(m Message, b []byte) bool { return bytes.Equal(m.Message, b) })
}

func TestFramings(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	want := session(rng, 5)
	for name, f := range framings {
		for _, r := range []route{toSwitch, between("[2001:db8::1]:80", "[2001:db8::2]:9")} {
			for _, ng := range []bool{false, true} {
				packets := segments(rng, r, 7, slices.Concat(want...))
				file := save(f, ng, 1<<16, packets)
				got, trouble := read(file)
				if !Begins(string(file)) || !same(got, want) || trouble != "" {
					t.Fatalf("%s, %v, pcapng %v: %d messages; %s", name, r.from, ng, len(got), trouble)
				}
				if last := got[len(got)-1]; last.From != r.from.String() || last.Packet != len(packets) || last.Time.Unix() != int64(len(packets)) {
					t.Errorf("%s: the last message is from %s in packet %d at %v", name, last.From, last.Packet, last.Time)
				}
			}
		}
	}
}

func TestReorderingAndRetransmissionChangeNothing(t *testing.T) {
	for seed := range uint64(200) {
		rng := rand.New(rand.NewPCG(seed, 2))
		want := session(rng, 30)
		seq := -uint32(rng.IntN(4000)) // so that the numbers wrap
		packets := segments(rng, toSwitch, seq, slices.Concat(want...))
		for _, again := range segments(rng, toSwitch, seq, slices.Concat(want...)) {
			if rng.IntN(3) == 0 {
				packets = slices.Insert(packets, 1+rng.IntN(len(packets)), again)
			}
		}
		for i := 1; i < len(packets); i++ {
			j := min(i+rng.IntN(4), len(packets)-1)
			packets[i], packets[j] = packets[j], packets[i]
		}
		if got, trouble := read(plain(packets...)); !same(got, want) || trouble != "" {
			t.Fatalf("seed %d: %d of %d messages; %s", seed, len(got), len(want), trouble)
		}
	}
}

// outside returns the messages that have no byte in [from, to) of their stream.
func outside(messages [][]byte, from, to int) (kept [][]byte) {
	at := 0
	for _, m := range messages {
		if at+len(m) <= from || at >= to {
			kept = append(kept, m)
		}
		at += len(m)
	}
	return kept
}

func TestStartInMidStream(t *testing.T) {
	for seed := range uint64(300) {
		rng := rand.New(rand.NewPCG(seed, 3))
		all := session(rng, 20)
		skip := rng.IntN(900)
		packets := segments(rng, toSwitch, 1, slices.Concat(all...)[skip:])[1:]
		if got, trouble := read(plain(packets...)); !same(got, outside(all, 0, skip)) || trouble != "" {
			t.Fatalf("seed %d: %d of %d messages; %s", seed, len(got), len(outside(all, 0, skip)), trouble)
		}
	}
}

func TestLostPacketCostsOnlyItsMessages(t *testing.T) {
	for seed := range uint64(300) {
		rng := rand.New(rand.NewPCG(seed, 4))
		all := session(rng, 40)
		packets := segments(rng, toSwitch, 0, slices.Concat(all...))
		at := 1 + slices.IndexFunc(packets[1:], func(p packet) bool { return p.seq > 500 })
		lost := packets[at]
		packets[at] = packet{route: route{toSwitch.to, toSwitch.from}, ack: (lost.seq + uint32(len(lost.data))) * uint32(seed%2)}
		got, trouble := read(plain(packets...))
		if !same(got, outside(all, int(lost.seq), int(lost.seq)+len(lost.data))) || !strings.Contains(trouble, "the capture lacks") {
			t.Fatalf("seed %d: got %v; %s", seed, got, trouble)
		}
		if acked := seed%2 == 1; acked && got[len(got)-15].Packet == len(packets) {
			t.Fatalf("seed %d: an acknowledged hole held up the stream", seed)
		}
	}
}

func TestOtherTrafficAndReusedPorts(t *testing.T) {
	rng := rand.New(rand.NewPCG(5, 5))
	noise := make([]byte, 2*maxHunt)
	for i := range noise {
		noise[i] = byte(rng.Uint32())
	}
	first, second := session(rng, 3), session(rng, 3)
	got, trouble := read(plain(slices.Concat(
		segments(rng, toSwitch, 9000, slices.Concat(first...)),
		segments(rng, between("10.0.0.1:22", "10.0.0.9:5000"), 1, noise),
		segments(rng, toSwitch, 100, slices.Concat(second...)),
	)...))
	if !same(got, slices.Concat(first, second)) || trouble != "" {
		t.Errorf("%d messages; %s", len(got), trouble)
	}
}

func TestTroubleIsNamed(t *testing.T) {
	all := session(rand.New(rand.NewPCG(6, 6)), 2)
	hello, mod := packet{route: toSwitch, data: all[0]}, packet{route: toSwitch, seq: 8, data: all[1]}
	tls := packet{route: between("10.0.0.1:6653", "10.0.0.3:5000"), data: []byte("\x17\x03\x03\x00\x02ab")}
	whole := plain(hello, mod)
	const gigabyte = "\x00\x00\x00\x40"
	huge := slices.Concat(save(ethernet, true, 999, nil), []byte("\x06\x00\x00\x00\x20\x00\x00\x40"), make([]byte, 12), []byte(gigabyte+gigabyte), make([]byte, maxBlock+1<<16))
	for _, tt := range []struct {
		file     []byte
		messages int
		want     string
	}{
		{plain(packet{route: toSwitch, data: []byte("\x16\x03\x01\x00\x02ab")}), 0, "10.0.0.1:7001 > 10.0.0.2:40000 is encrypted with TLS"},
		{plain(hello, tls), 1, "10.0.0.1:6653 > 10.0.0.3:5000 is encrypted with TLS"},
		{save(ethernet, false, 68, []packet{mod}), 0, "tcpdump -s 0"},
		{save(ethernet, false, 68, []packet{hello, mod}), 1, "the last message is incomplete"},
		{save(framing{layers.LinkTypeIEEE802_11, ethernet.header}, true, 999, []packet{hello}), 0, "cannot read link type 105"},
		{plain(packet{route: toSwitch, data: []byte("GET / HTTP/1.1\r\n")}), 0, "no OpenFlow session found in the capture's 1 packets"},
		{plain(hello, packet{route: toSwitch, seq: 8, data: slices.Concat([]byte("not a header"), all[1], all[2])}), 3, "stops being OpenFlow"},
		{whole[:len(whole)-3], 1, "ends in the middle of this packet"},
		{huge, 0, "longer than the limit of 16 MiB"},
		{whole[:20], 0, "header is damaged"},
	} {
		if got, trouble := read(tt.file); len(got) != tt.messages || !strings.Contains(trouble, tt.want) {
			t.Errorf("got %d messages and %q, want %d and %q", len(got), trouble, tt.messages, tt.want)
		}
	}
}

func TestManyConnectionsAreForgotten(t *testing.T) {
	all := session(rand.New(rand.NewPCG(7, 7)), 1)
	packets := []packet{{route: toSwitch, data: all[0]}, {route: toSwitch, seq: 8, data: all[1][:20]}}
	for a := netip.MustParseAddr("10.1.0.0"); len(packets) < maxStreams+10; a = a.Next() {
		packets = append(packets, packet{route: route{netip.AddrPortFrom(a, 1), toSwitch.to}, syn: true})
	}
	r, err := NewReader(bytes.NewReader(plain(append(packets, packet{route: toSwitch, seq: 28, data: all[1][20:]})...)), nil)
	must.Do(err)
	for _, want := range all {
		if m, err := r.Next(); err != nil || !bytes.Equal(m.Message, want) {
			t.Fatalf("got %v, %v", m, err)
		}
	}
	if len(r.streams) > 100 {
		t.Errorf("%d streams are remembered", len(r.streams))
	}
}

func FuzzCapture(f *testing.F) {
	rng := rand.New(rand.NewPCG(8, 8))
	for _, name := range []string{"VLAN", "cooked", "cooked 2", "loopback"} {
		packets := segments(rng, toSwitch, 1, slices.Concat(session(rng, 2)...))
		f.Add(save(framings[name], false, 1<<16, packets))
		f.Add(save(framings[name], true, 1<<16, packets[2:]))
	}
	f.Add(plain(packet{route: toSwitch, syn: true}, packet{route: toSwitch, seq: 1<<31 + 1, data: []byte("neither before nor after")}))
	f.Fuzz(func(t *testing.T, file []byte) {
		got, _ := read(file)
		for _, m := range got {
			if whole, _, err := ofp.Cut(m.Message); err != nil || len(whole) != len(m.Message) {
				t.Errorf("not one message: %x", m.Message)
			}
		}
	})
}
