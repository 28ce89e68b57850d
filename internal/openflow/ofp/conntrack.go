package ofp

import (
	"net/netip"
	"strings"
)

// The flags of ct and of nat, by bit.
var (
	ctFlags  = []string{"commit", "force"}
	natFlags = []string{"src", "dst", "persistent", "hash", "random"}
)

// ctHelpers names the application-layer gateways by their port.
var ctHelpers = map[uint16]string{21: "ftp", 69: "tftp"}

func (r *actionReader) flags(flags uint16, names []string) (o options) {
	r.require(flags>>len(names) == 0)
	for i, name := range names {
		o.add(flags&(1<<i) != 0, name)
	}
	return o
}

func (r *actionReader) ct() string {
	o := r.flags(r.u16(), ctFlags)
	source, zone, table := r.u32(), r.u16(), r.u8()
	o.add(table != noTable, "table="+itoa(table))
	if source != 0 {
		o = append(o, "zone="+r.unpack(zone, source).String())
	} else {
		o.add(zone != 0, "zone="+itoa(zone))
	}
	r.zeros(3)
	helper, actions := r.u16(), options(r.nested())
	if len(actions) > 0 && strings.HasPrefix(actions[0], "nat") {
		o, actions = append(o, actions[0]), actions[1:]
	}
	o.add(len(actions) > 0, actions.in("exec"))
	r.require(helper == 0 || ctHelpers[helper] != "")
	o.add(helper != 0, "alg="+ctHelpers[helper])
	return o.in("ct")
}

func (w *actionWriter) ct(arg string) {
	var (
		flags, zone, helper uint16
		source              uint32
		table               uint8 = noTable
		actions             []string
	)
	for name, value := range w.items(arg) {
		name = strings.ToLower(name)
		switch name {
		case "commit", "force":
			flags |= 1 << w.choice(name, ctFlags)
		case "table":
			table = w.u8(value)
		case "zone":
			if field, _, _ := strings.Cut(value, "["); isField(field) {
				packed := w.packed(w.subfield(value))
				zone, source = be.Uint16(packed), be.Uint32(packed[2:])
			} else {
				zone, source = w.u16(value), 0
			}
		case "alg":
			helper = []uint16{21, 69}[w.choice(value, []string{"ftp", "tftp"})&1]
		case "nat":
			actions = append(actions, "nat("+value+")")
		case "exec":
			actions = append(actions, value)
		default:
			w.unknownOption(name)
		}
	}
	start := w.open(opCT)
	w.b = w.b.u16(flags).u32(source).u16(zone).u8(table).pad(3).u16(helper)
	w.nested(strings.Join(actions, ","))
	w.close(start)
}

// Which bounds a nat action holds. Each upper bound's bit follows its lower bound's.
const (
	natIPv4 = 1 << (2 * iota)
	natIPv6
	natPort
)

func (r *actionReader) nat() string {
	r.require(r.depth > 0)
	r.zeros(2)
	flags, present := r.u16(), r.u16()
	o := r.flags(flags, natFlags)
	if flags&3 == 0 {
		r.require(flags == 0 && present == 0)
		return "nat"
	}
	v4 := r.natBounds(present/natIPv4, func() string { return netip.AddrFrom4([4]byte(r.take(4))).String() })
	v6 := r.natBounds(present/natIPv6, func() string {
		addr := netip.AddrFrom16([16]byte(r.take(16))).String()
		if present&natPort != 0 {
			return "[" + addr + "]"
		}
		return addr
	})
	ports := r.natBounds(present/natPort, func() string { return itoa(r.u16()) })
	r.require(flags&3 != 3 && present < 4*natPort && (v4 == "" || v6 == "") && (ports == "" || v4+v6 != ""))
	if v4+v6 != "" {
		o[0] += "=" + v4 + v6
	}
	if ports != "" {
		o[0] += ":" + ports
	}
	return o.in("nat")
}

// natBounds reads the bounds that the low two bits of present announce.
func (r *actionReader) natBounds(present uint16, read func() string) string {
	r.require(present&3 != 2)
	if present&1 == 0 {
		return ""
	}
	low := read()
	if present&2 != 0 {
		if high := read(); high != low {
			return low + "-" + high
		}
	}
	return low
}

func (w *actionWriter) nat(arg string) {
	var (
		flags, present uint16
		bounds         builder
	)
	for name, value := range w.items(arg) {
		flags |= 1 << w.choice(name, natFlags)
		if value != "" {
			present, bounds = w.natRange(value)
		}
	}
	if flags&3 == 3 || (flags&3 == 0 && flags != 0) {
		w.failf("needs either src or dst")
	}
	w.put(opNAT, args().pad(2).u16(flags).u16(present).bytes(bounds))
}

// natRange reads ADDR[-ADDR][:PORT[-PORT]]. An IPv6 address before a port is in brackets.
func (w *actionWriter) natRange(text string) (present uint16, b builder) {
	addrs, ports := text, ""
	if i := strings.LastIndexByte(text, ':'); i > 0 && (text[i-1] == ']' || strings.Count(text, ":") == 1) {
		addrs, ports = text[:i], text[i+1:]
	}
	var family uint16
	for i, s := range strings.SplitN(addrs, "-", 2) {
		addr, err := netip.ParseAddr(strings.Trim(s, "[]"))
		this := uint16(natIPv6)
		if addr.Is4() {
			this = natIPv4
		}
		if err != nil || (i > 0 && this != family) {
			w.failf("%q is not an address or a range of addresses", addrs)
		}
		family, present, b = this, present|this<<i, b.bytes(addr.AsSlice())
	}
	if ports != "" {
		for i, s := range strings.SplitN(ports, "-", 2) {
			present, b = present|natPort<<i, b.u16(w.u16(s))
		}
	}
	return present, b
}
