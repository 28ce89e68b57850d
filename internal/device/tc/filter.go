package tc

import (
	"cmp"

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

	driver  string
	chip    chip
	warning string // for the operator
	splits  map[uint8]split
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

// A place is where a filter is, and so names it.
type place struct {
	chain, handle uint32
	pref          uint16
}

func (p place) tagType() uint16 {
	if p.handle&twinBit != 0 {
		return dot1AD
	}
	return dot1Q
}

// places returns those of all of a rule's filters. The main one comes last.
func (t *translator) places(r *flow.Rule, handle uint32) []place {
	s, isSplit := t.splits[r.Table]
	switch {
	case !isSplit || !meetsIPv6(r):
		return t.placesIn(uint32(r.Table), r, handle)
	case onlyIPv6(r):
		return t.placesIn(s.chain, r, handle)
	}
	return append(t.placesIn(s.chain, r, handle), t.placesIn(uint32(r.Table), r, handle)...)
}

// placesIn returns the places of a rule's filters in one chain, its twin's first.
func (t *translator) placesIn(chain uint32, r *flow.Rule, handle uint32) []place {
	main := place{chain, handle, prefOf(r.Priority)}
	oneServesBoth := t.offload == Hardware && t.chip.ignoresTagType.holds()
	if vlanOf(&r.Match).tagged() && !oneServesBoth {
		return []place{{chain, handle | twinBit, main.pref}, main}
	}
	return []place{main}
}

// flagsAt says where a rule's filter runs. A twin stays off a chip on which it would only waste a slot.
func (t *translator) flagsAt(p place) uint32 {
	if p.handle&twinBit != 0 && t.chip.ignoresTagType.holds() {
		return flagSkipHardware
	}
	return t.offload.flags()
}

// encodeName returns a message that names one filter, as a delete or a get does.
func (t *translator) encodeName(p place) encoder {
	e := header{device: t.ingress.index, handle: p.handle, parent: ingressParent, pref: p.pref, protocol: protocolAll}.encode()
	e.string(tcaKind, "flower")
	e.uint32s(tcaChain, p.chain)
	return e
}

// encode returns the message that writes one of a rule's filters.
func (t *translator) encode(r *flow.Rule, p place) ([]byte, *flow.Error) {
	actions, badAction := t.translateActions(r)
	body, badMatch := t.encodeFilter(p, actions, labelOf(r).encode(), t.flagsAt(p), func(e *encoder) *flow.Error {
		return t.encodeMatch(e, &r.Match, p.tagType())
	})
	if refusal := cmp.Or(badMatch, badAction); refusal != nil {
		return nil, refusal
	}
	return body, nil
}

func (t *translator) encodeFilter(p place, actions []action, cookie []byte, flags uint32, match func(*encoder) *flow.Error) ([]byte, *flow.Error) {
	e := t.encodeName(p)
	options := e.begin(tcaOptions)
	if refusal := match(&e); refusal != nil {
		return nil, refusal
	}
	encodeActions(&e, actions, cookie)
	e.uint32s(flowerFlags, flags)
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

// A description is the kernel's message about a filter, taken apart.
type description struct {
	place
	options, actions attributes
	first            attributes // of the actions
}

// describe reports false for a filter that cannot be ours, whatever its cookie.
func describe(message []byte) (description, bool) {
	if len(message) < headerSize {
		return description{}, false
	}
	h := decodeHeader(message)
	if h.handle&handleMarkBits != handleMark || h.protocol != protocolAll {
		return description{}, false
	}
	top := decodeAttributes(message[headerSize:])
	d := description{place: place{top.uint32(tcaChain), h.handle, h.pref}, options: decodeAttributes(top[tcaOptions])}
	d.actions = decodeAttributes(d.options[flowerActions])
	d.first = decodeAttributes(d.actions[1])
	return d, top.string(tcaKind) == "flower"
}

// A filter is one of a rule's, as the kernel describes it.
type filter struct {
	place
	rule  *flow.Rule
	flags uint32
	usage usage
}

// decode reads the kernel's description of a filter, and reports false if it is not that of a rule of ours.
func (t *translator) decode(message []byte) (filter, bool) {
	d, marked := describe(message)
	l, labelled := decodeLabel(d.first[actionCookie])
	table, inTable := tableOf(d.chain)
	if !marked || !labelled || !inTable {
		return filter{}, false
	}
	rule := &flow.Rule{
		Table: table, Priority: priorityOf(d.pref, l.upper),
		Match: t.decodeMatch(d.options, l), Actions: t.describeActions(decodeActions(d.actions)),
		Cookie: l.cookie, Flags: l.flags, IdleTimeout: l.idle, HardTimeout: l.hard, Importance: l.importance,
	}
	return filter{place: d.place, rule: rule, flags: d.options.uint32(flowerFlags), usage: decodeUsage(d.first)}, true
}
