package tc

import (
	"tailor/flow"
)

// tc tries its priorities, or prefs, from 1 up to 65535, and OpenFlow tries its
// own from 65535 down to 0. That is one more, so two neighbours must share a
// pref. They are far from the ends and the middle, which controllers favour.
// Rules of these two priorities that overlap are refused.
const sharedLower, sharedUpper = 45001, 45002

func prefOf(priority uint16) uint16 {
	if priority <= sharedLower {
		return 65535 - priority
	}
	return 65535 - priority + 1
}

func priorityOf(pref uint16, upper bool) uint16 {
	if upper || pref < prefOf(sharedUpper) {
		return 65535 - pref + 1
	}
	return 65535 - pref
}

// A filter is ours if it has a label and its handle starts with handleMark.
//
// Each rule has an even handle. Flower tells 802.1Q tags from 802.1ad tags and
// OpenFlow does not, so a rule for tagged packets has a twin for 802.1ad under
// the next handle. No packet matches both.
const (
	handleMark     = 0x7a000000
	handleMarkBits = 0xff000000
	twinBit        = 1
)

// A link is a network device.
type link struct {
	name  string
	index uint32
}

// A translator turns rules into the bodies of netlink messages, and back. It does no I/O.
type translator struct {
	ingress     link
	ports       map[uint32]link
	offload     Offload
	countsVLANs bool // the kernel knows flowerVLANCount; an older one would ignore it
}

// portWhere returns the number of a port, or portAny if the address no longer has it.
func (t *translator) portWhere(is func(link) bool) uint32 {
	for port, link := range t.ports {
		if is(link) {
			return port
		}
	}
	return portAny
}

// handles returns the handles of a rule's filters, its twin's first.
func handles(r *flow.Rule, handle uint32) []uint32 {
	if vlanOf(&r.Match).tagged() {
		return []uint32{handle | twinBit, handle}
	}
	return []uint32{handle}
}

// encodeName returns a message that names one filter, as a delete or a get does.
func (t *translator) encodeName(r *flow.Rule, handle uint32) encoder {
	e := header{device: t.ingress.index, handle: handle, parent: ingressParent, pref: prefOf(r.Priority), protocol: protocolAll}.encode()
	e.string(tcaKind, "flower")
	e.uint32s(tcaChain, uint32(r.Table))
	return e
}

// encode returns the message that writes one of a rule's filters.
func (t *translator) encode(r *flow.Rule, handle uint32) ([]byte, *flow.Error) {
	tagType := uint16(dot1Q)
	if handle&twinBit != 0 {
		tagType = dot1AD
	}
	e := t.encodeName(r, handle)
	options := e.begin(tcaOptions)
	if refusal := t.encodeMatch(&e, &r.Match, tagType); refusal != nil {
		return nil, refusal
	}
	actions, refusal := t.translateActions(r)
	if refusal != nil {
		return nil, refusal
	}
	encodeActions(&e, actions, labelOf(r))
	e.uint32s(flowerFlags, t.offload.flags())
	e.end(options)
	return e, nil
}

func (o Offload) flags() uint32 {
	switch o {
	case Software:
		return flagSkipHardware
	case Hardware:
		return flagSkipSoftware
	}
	return flagVerbose // or the kernel would not say why the hardware declined
}

// A filter is one of ours, as the kernel describes it.
type filter struct {
	rule   *flow.Rule
	handle uint32
	flags  uint32
	usage  usage
}

// decode reads the kernel's description of a filter, and reports false if it is not ours.
func (t *translator) decode(message []byte) (filter, bool) {
	if len(message) < headerSize {
		return filter{}, false
	}
	h := decodeHeader(message)
	if h.handle&handleMarkBits != handleMark || h.protocol != protocolAll {
		return filter{}, false
	}
	top := decodeAttributes(message[headerSize:])
	options := decodeAttributes(top[tcaOptions])
	actions := decodeAttributes(options[flowerActions])
	first := decodeAttributes(actions[1])
	l, labelled := decodeLabel(first[actionCookie])
	if !labelled || top.string(tcaKind) != "flower" || top.uint32(tcaChain) >= flow.AllTables {
		return filter{}, false
	}
	rule := &flow.Rule{
		Table: uint8(top.uint32(tcaChain)), Priority: priorityOf(h.pref, l.upper),
		Match: t.decodeMatch(options, l), Actions: t.describeActions(decodeActions(actions)),
		Cookie: l.cookie, Flags: l.flags, IdleTimeout: l.idle, HardTimeout: l.hard, Importance: l.importance,
	}
	return filter{rule: rule, handle: h.handle, flags: options.uint32(flowerFlags), usage: decodeUsage(first)}, true
}
