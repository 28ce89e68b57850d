package capture

import (
	"bytes"
	"encoding/binary"
	"io"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"tailor/internal/must"
	"tailor/internal/testing/testenv"
)

func TestHeadersAreStripped(t *testing.T) {
	type stack = []gopacket.SerializableLayer
	mac, a, b := net.HardwareAddr(macs[:6]), net.IP{10, 0, 0, 1}, net.IP{10, 0, 0, 2}
	ether := func(t layers.EthernetType) *layers.Ethernet {
		return &layers.Ethernet{SrcMAC: mac, DstMAC: mac, EthernetType: t}
	}
	v4 := func(p layers.IPProtocol) *layers.IPv4 {
		return &layers.IPv4{Version: 4, Protocol: p, SrcIP: a, DstIP: b}
	}
	v6 := func(p layers.IPProtocol) *layers.IPv6 {
		return &layers.IPv6{Version: 6, NextHeader: p, SrcIP: net.IPv6loopback, DstIP: net.IPv6loopback}
	}
	e4, e6, tcp := ether(layers.EthernetTypeIPv4), ether(layers.EthernetTypeIPv6), layers.IPProtocolTCP
	options, fragment := v4(tcp), v4(tcp)
	options.Options, fragment.Flags = []layers.IPv4Option{{OptionType: 148, OptionLength: 4, OptionData: []byte{0, 0}}}, layers.IPv4MoreFragments
	gre := &layers.GRE{KeyPresent: true, SeqPresent: true, Protocol: layers.EthernetTypeTransparentEthernetBridging}
	extension := gopacket.Payload("\x06\x00\x01\x04\x00\x00\x00\x00")
	for name, c := range map[string]struct {
		stack
		found bool
	}{
		"padding":       {stack{e4, v4(tcp)}, true},
		"IPv4 options":  {stack{e4, options}, true},
		"IPv6 options":  {stack{e6, v6(layers.IPProtocolIPv6Destination), extension}, true},
		"IPv6 in IPv4":  {stack{e4, v4(layers.IPProtocolIPv6), v6(tcp)}, true},
		"GRE":           {stack{e6, v6(layers.IPProtocolGRE), gre, e4, v4(tcp)}, true},
		"IPv4 fragment": {stack{e4, fragment}, false},
		"IPv6 fragment": {stack{e6, v6(layers.IPProtocolIPv6Fragment), extension}, false},
		"UDP":           {stack{e4, v4(layers.IPProtocolUDP)}, false},
	} {
		header := &layers.TCP{SrcPort: 1, DstPort: 2, Seq: 3, Ack: 4, ACK: true, FIN: true, Options: []layers.TCPOption{{OptionType: layers.TCPOptionKindNop}}}
		buf := gopacket.NewSerializeBuffer()
		must.Do(gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true}, append(c.stack, header, gopacket.Payload("x"))...))
		seg, found := findTCP(etherBridged, buf.Bytes())
		right := string(seg.payload) == "x" && seg.from.Port() == 1 && seg.to.Port() == 2 && seg.seq == 3 && seg.ack == 4 && seg.acks && seg.fin && !seg.syn && !seg.rst
		if found != c.found || (found && !right) {
			t.Errorf("%s: %+v, %v", name, seg, found)
		}
		for n := range buf.Bytes() {
			if seg, _ := findTCP(etherBridged, buf.Bytes()[:n]); len(seg.payload) > 1 {
				t.Errorf("%s, cut to %d bytes: %+v", name, n, seg)
			}
		}
	}
}

func TestBlocksOfPcapng(t *testing.T) {
	var data []byte
	for _, order := range []binary.AppendByteOrder{binary.BigEndian, binary.LittleEndian} {
		u16 := func(n uint16) string { return string(order.AppendUint16(nil, n)) }
		u32 := func(n uint32) string { return string(order.AppendUint32(nil, n)) }
		block := func(kind uint32, body string) {
			size := u32(uint32(len(body) + 12))
			data = append(data, u32(kind)+size+body+size...)
		}
		block(sectionBlock, u32(sectionMagic)+u16(1)+u16(0)+u32(1<<32-1)+u32(1<<32-1))
		block(interfaceBlock, u16(1)+u16(0)+u32(3))
		block(5, u32(0)+u32(0)+u32(0)) // statistics
		block(interfaceBlock, u16(113)+u16(0)+u32(0)+u16(9)+u16(1)+"\x82\x00\x00\x00"+u16(14)+u16(8)+string(order.AppendUint64(nil, 100)))
		block(newBlock, u32(1)+u32(0)+u32(6)+u32(2)+u32(2)+"ab\x00\x00")
		block(oldPacketBlock, u16(0)+u16(9)+u32(0)+u32(7)+u32(1)+u32(2)+"c\x00\x00\x00")
		block(simpleBlock, u32(5)+"def\x00")
	}
	frames := []frame{{[]byte("ab"), false, 113, time.Unix(101, 5e8)}, {[]byte("c"), true, 1, time.Unix(0, 7000)}, {[]byte("def"), true, 1, time.Time{}}}
	f := must.Get(openFile(bytes.NewReader(data)))
	for i := range 2 * len(frames) {
		if got, want := must.Get(f.next()), frames[i%len(frames)]; !got.equal(want) {
			t.Errorf("frame %d is %v, want %v", i, got, want)
		}
	}
}

func (f frame) equal(o frame) bool {
	return bytes.Equal(f.data, o.data) && f.cut == o.cut && f.link == o.link && f.time.Equal(o.time)
}

func TestRealCapturesReadAsByGopacket(t *testing.T) {
	for _, path := range must.Get(filepath.Glob(testenv.Data(t, "captures") + "/*.pcap*")) {
		data := must.Get(os.ReadFile(path))
		var oracle interface {
			gopacket.PacketDataSource
			LinkType() layers.LinkType
		}
		if filepath.Ext(path) == ".pcapng" {
			oracle = must.Get(pcapgo.NewNgReader(bytes.NewReader(data), pcapgo.NgReaderOptions{}))
		} else {
			oracle = must.Get(pcapgo.NewReader(bytes.NewReader(data)))
		}
		for f := must.Get(openFile(bytes.NewReader(data))); ; {
			got, err := f.next()
			packet, info, wantErr := oracle.ReadPacketData()
			if err == io.EOF && wantErr == io.EOF { //nolint:errorlint // both give it bare
				break
			}
			if want := (frame{packet, info.CaptureLength < info.Length, uint16(oracle.LinkType()), info.Timestamp}); err != nil || !got.equal(want) {
				t.Fatalf("%s: got %v, %v; want %v, %v", path, got, err, want, wantErr)
			}
		}
	}
}
