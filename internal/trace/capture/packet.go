package capture

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
)

const pcapngMagic = "\n\r\r\n"

// maxBlock bounds a packet and the blocks before it, for which pcapng allows 4 GiB each.
const maxBlock = 16 << 20

// HeadLen is how many bytes [Begins] needs. The first four of a pcapng file
// could as well be blank lines of text.
const HeadLen = 12

// Begins reports whether a file that starts with head is a capture.
func Begins(head string) bool {
	if len(head) < HeadLen {
		return false
	}
	switch head[:4] {
	case "\xd4\xc3\xb2\xa1", "\xa1\xb2\xc3\xd4", "\x4d\x3c\xb2\xa1", "\xa1\xb2\x3c\x4d":
		return true
	case pcapngMagic:
		return head[8:12] == "\x4d\x3c\x2b\x1a" || head[8:12] == "\x1a\x2b\x3c\x4d"
	}
	return false
}

// A segment is valid until the next is read.
type segment struct {
	route
	*layers.TCP
}

// packets reads the TCP segments of a capture.
type packets struct {
	in   io.LimitedReader // renewed for each packet
	file gopacket.ZeroCopyPacketDataSource
	link layers.LinkType // of a pcap file; in pcapng each packet has its own

	layers gopacket.DecodingLayerContainer
	ip4    layers.IPv4
	ip6    layers.IPv6
	tcp    layers.TCP

	number      int
	time        time.Time
	cut         int    // how many TCP packets were captured only in part
	unknownLink string // a link type that was skipped
}

func openPackets(r io.Reader) (*packets, error) {
	p := &packets{layers: gopacket.DecodingLayerSparse(nil)}
	for _, l := range []gopacket.DecodingLayer{
		new(layers.Ethernet), new(layers.Dot1Q), new(layers.LinuxSLL), new(layers.LinuxSLL2), new(layers.Loopback),
		new(layers.GRE), &p.ip4, &p.ip6, new(layers.IPv6ExtensionSkipper), &p.tcp,
	} {
		p.layers = p.layers.Put(l)
	}
	p.in = io.LimitedReader{R: r, N: maxBlock}
	in := bufio.NewReader(&p.in)
	if magic, _ := in.Peek(4); string(magic) == pcapngMagic {
		file, err := pcapgo.NewNgReader(in, pcapgo.NgReaderOptions{WantMixedLinkType: true})
		p.file = file
		return p, err
	}
	file, err := pcapgo.NewReader(in)
	if err != nil {
		return nil, err
	}
	file.SetSnaplen(0) // leaves libpcap's limit of 256 KiB a packet, whatever the header claims
	p.file, p.link = file, file.LinkType()
	return p, nil
}

func (p *packets) next() (segment, error) {
	for {
		p.in.N = maxBlock
		data, info, err := p.file.ZeroCopyReadPacketData()
		if p.in.N == 0 {
			err = fmt.Errorf("a block is longer than the limit of %d MiB", maxBlock>>20)
		}
		if err != io.EOF { //nolint:errorlint // only the bare io.EOF falls between packets
			p.number++
		}
		if err != nil {
			return segment{}, err
		}
		p.time = info.Timestamp
		if len(info.AncillaryData) > 0 {
			p.link, _ = info.AncillaryData[0].(layers.LinkType)
		}
		if seg, ok := p.decode(data); ok {
			if info.CaptureLength < info.Length {
				p.cut++
			}
			return seg, nil
		}
	}
}

// decode strips headers down to TCP. A packet that it gives up on, such as an
// IP fragment, shows later as a hole in its stream.
func (p *packets) decode(data []byte) (segment, bool) {
	var from, to net.IP
	for t := p.outerLayer(data); len(data) > 0 && t != layers.LayerTypeIPv6Fragment; {
		l, ok := p.layers.Decoder(t)
		if !ok || l.DecodeFromBytes(data, gopacket.NilDecodeFeedback) != nil {
			break
		}
		switch t {
		case layers.LayerTypeIPv4:
			from, to = p.ip4.SrcIP, p.ip4.DstIP
		case layers.LayerTypeIPv6:
			from, to = p.ip6.SrcIP, p.ip6.DstIP
		case layers.LayerTypeTCP:
			return segment{route{endpoint(from, p.tcp.SrcPort), endpoint(to, p.tcp.DstPort)}, &p.tcp}, true
		}
		t, data = l.NextLayerType(), l.LayerPayload()
	}
	return segment{}, false
}

func endpoint(ip net.IP, port layers.TCPPort) netip.AddrPort {
	addr, _ := netip.AddrFromSlice(ip)
	return netip.AddrPortFrom(addr, uint16(port))
}

// rawLinks have no link header. Linux and OpenBSD once numbered theirs 12 and 14.
var rawLinks = []layers.LinkType{layers.LinkTypeRaw, layers.LinkTypeIPv4, layers.LinkTypeIPv6, 12, 14}

func (p *packets) outerLayer(data []byte) gopacket.LayerType {
	switch {
	case p.link == layers.LinkTypeEthernet:
		return layers.LayerTypeEthernet
	case p.link == layers.LinkTypeLinuxSLL:
		return layers.LayerTypeLinuxSLL
	case p.link == layers.LinkTypeLinuxSLL2:
		return layers.LayerTypeLinuxSLL2
	case p.link == layers.LinkTypeNull || p.link == layers.LinkTypeLoop:
		return layers.LayerTypeLoopback
	case !slices.Contains(rawLinks, p.link):
		p.unknownLink = fmt.Sprintf("link type %d", p.link)
		return gopacket.LayerTypeZero
	case len(data) > 0 && data[0]>>4 == 6:
		return layers.LayerTypeIPv6
	}
	return layers.LayerTypeIPv4
}
