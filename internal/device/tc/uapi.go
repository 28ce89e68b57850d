package tc

import (
	"encoding/binary"

	"github.com/mdlayher/netlink"
)

// The numbers in this file are Linux's, from its headers rtnetlink.h, pkt_cls.h,
// gen_stats.h, tc_gact.h and tc_mirred.h. They are the same on every architecture.

const netlinkRoute = 0

const (
	rtmNewQdisc  netlink.HeaderType = 36
	rtmNewFilter netlink.HeaderType = 44
	rtmDelFilter netlink.HeaderType = 45
	rtmGetFilter netlink.HeaderType = 46
)

const (
	clsactHandle  = 0xffff0000
	clsactParent  = 0xfffffff1
	ingressParent = 0xfffffff2 // of a filter, under either clsact or the older ingress qdisc
	protocolAll   = 0x0003
)

// Attributes of a qdisc or filter.
const (
	tcaKind    = 1
	tcaOptions = 2
	tcaChain   = 11
)

// Attributes of a flower filter. Those that a table of fields can describe are in match.go.
const (
	flowerInDevice    = 2
	flowerActions     = 3
	flowerEthType     = 8
	flowerFlags       = 22
	flowerVLANID      = 23
	flowerVLANPrio    = 24
	flowerVLANEthType = 25
	flowerIPTOS       = 73
	flowerIPTOSMask   = 74
	flowerVLANCount   = 102
)

// The bits of flowerFlags.
const (
	flagSkipHardware = 1 << 0
	flagSkipSoftware = 1 << 1
	flagInHardware   = 1 << 2
	flagVerbose      = 1 << 4
)

// Attributes of an action, of its options and of its statistics.
const (
	actionKind    = 1
	actionOptions = 2
	actionStats   = 4
	actionCookie  = 6

	optionTimes      = 1
	optionParameters = 2

	statsBasic     = 1
	statsPackets64 = 8
)

// What becomes of a packet after an action.
const (
	verdictPass      = 0
	verdictDrop      = 2
	verdictPipe      = 3 // on to the next action
	verdictStolen    = 4
	verdictGotoChain = 2 << 28 // plus the chain
)

// What the mirred action does.
const (
	egressRedirect = 1
	egressMirror   = 2
)

var host = binary.NativeEndian

// A header is struct tcmsg, which starts every message about a qdisc or filter.
type header struct {
	device, handle, parent uint32
	pref, protocol         uint16
}

const headerSize = 20

func (h header) encode() encoder {
	b := make([]byte, headerSize, 256)
	host.PutUint32(b[4:], h.device)
	host.PutUint32(b[8:], h.handle)
	host.PutUint32(b[12:], h.parent)
	host.PutUint32(b[16:], uint32(h.pref)<<16|uint32(networkOrder(h.protocol)))
	return b
}

func decodeHeader(b []byte) header {
	info := host.Uint32(b[16:])
	return header{
		device: host.Uint32(b[4:]), handle: host.Uint32(b[8:]), parent: host.Uint32(b[12:]),
		pref: uint16(info >> 16), protocol: networkOrder(uint16(info)),
	}
}

// networkOrder is htons, and so also ntohs.
func networkOrder(v uint16) uint16 {
	var b [2]byte
	binary.BigEndian.PutUint16(b[:], v)
	return host.Uint16(b[:])
}

// An encoder appends attributes to one buffer. netlink.AttributeEncoder would
// allocate for each attribute, and again for each level of nesting.
type encoder []byte

func (e *encoder) bytes(kind uint16, value ...byte) {
	start := e.begin(kind)
	*e = append(*e, value...)
	e.end(start)
}

func (e *encoder) string(kind uint16, value string) { e.bytes(kind, append([]byte(value), 0)...) }

func (e *encoder) uint32s(kind uint16, values ...uint32) {
	start := e.begin(kind)
	for _, v := range values {
		*e = host.AppendUint32(*e, v)
	}
	e.end(start)
}

// begin starts an attribute, whose value is all that is appended until end.
func (e *encoder) begin(kind uint16) (start int) {
	start = len(*e)
	*e = host.AppendUint16(append(*e, 0, 0), kind)
	return start
}

func (e *encoder) end(start int) {
	host.PutUint16((*e)[start:], uint16(len(*e)-start))
	for len(*e)%4 != 0 {
		*e = append(*e, 0)
	}
}

// attributes are one level of a message, by kind.
type attributes map[uint16][]byte

// decodeAttributes keeps the first of each kind. Malformed input has none.
func decodeAttributes(b []byte) attributes {
	list, _ := netlink.UnmarshalAttributes(b)
	found := make(attributes, len(list))
	for _, a := range list {
		kind := a.Type &^ (netlink.Nested | netlink.NetByteOrder)
		if _, repeated := found[kind]; !repeated {
			found[kind] = a.Data
		}
	}
	return found
}

// padded returns the first size bytes of an attribute, with zeros for any that it lacks.
func (a attributes) padded(kind uint16, size int) []byte {
	b := make([]byte, size)
	copy(b, a[kind])
	return b
}

func (a attributes) uint32(kind uint16) uint32 { return host.Uint32(a.padded(kind, 4)) }

func (a attributes) string(kind uint16) string {
	value := a[kind]
	return string(value[:max(len(value)-1, 0)])
}
