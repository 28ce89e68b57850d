package ofp

import (
	"cmp"
	"fmt"
	"strings"
)

// This file holds the smaller of Open vSwitch's actions, each reader beside its writer.

func (r *actionReader) nicira(op opcode) string {
	switch op {
	case opResubmit, opResubmitTo, opResubmitCT:
		return r.resubmit(op)
	case opMove:
		return r.move(0)
	case opLoad:
		return r.load()
	case opPush:
		return "push:" + r.stack()
	case opPop:
		return "pop:" + r.stack()
	case opNote:
		return "note:" + dottedHex(r.rest())
	case opOutputField:
		s := r.packedSubfield()
		r.require(r.u16() == 0xffff)
		return "output:" + s.String()
	case opOutputTrunc:
		return "output(port=" + portName(r.port(V10)) + ",max_len=" + itoa(r.u32()) + ")"
	case opMultipath:
		return r.multipath()
	case opBundle, opBundleLoad:
		return r.bundle(op)
	case opLearn, opLearn2:
		return r.learn(op)
	case opFinTimeout:
		var o options
		o.timeout("idle_timeout", r.u16())
		o.timeout("hard_timeout", r.u16())
		return o.in("fin_timeout")
	case opController, opController2:
		return r.controller(op)
	case opDecTTLFor:
		return r.decTTL()
	case opMetadata:
		r.require(r.version == V10 && r.depth == 0)
		r.zeros(6)
		return metadataText(r.u64(), r.u64())
	case opSample:
		return fmt.Sprintf("sample(probability=%d,collector_set_id=%d,obs_domain_id=%d,obs_point_id=%d)", r.u16(), r.u32(), r.u32(), r.u32())
	case opConjunction:
		clause, clauses := int(r.u8())+1, int(r.u8())
		r.require(clause <= clauses)
		return fmt.Sprintf("conjunction(%d,%d/%d)", r.u32(), clause, clauses)
	case opCT:
		return r.ct()
	case opNAT:
		return r.nat()
	case opClone:
		r.zeros(6)
		return listText("clone", r.nested())
	case opCheckLength:
		length, offset := r.u16(), r.u16()
		return "check_pkt_larger(" + itoa(length) + ")->" + r.subfield(r.field(), offset, 1).String()
	case opDeleteField:
		return "delete_field:" + r.field().Name()
	}
	r.require(false)
	return ""
}

// nicira writes the action and reports true, if it is one of these.
func (w *actionWriter) nicira(name, arg string) bool {
	switch name {
	case "resubmit":
		w.resubmit(arg)
	case "move":
		w.move(arg)
	case "load":
		w.load(arg)
	case "push":
		w.stack(opPush, arg)
	case "pop":
		w.stack(opPop, arg)
	case "note":
		w.put(opNote, w.hexBytes(arg))
	case "multipath":
		w.multipath(arg)
	case "bundle":
		w.bundle(opBundle, arg)
	case "bundle_load":
		w.bundle(opBundleLoad, arg)
	case "learn":
		w.learn(arg)
	case "fin_timeout":
		o := w.options(arg, "idle_timeout", "hard_timeout")
		w.put(opFinTimeout, args().u16(w.u16(o[0])).u16(w.u16(o[1])))
	case "controller":
		w.controller(arg)
	case "dec_ttl":
		return w.decTTL(arg)
	case "sample":
		o := w.options(arg, "probability", "collector_set_id", "obs_domain_id", "obs_point_id")
		w.put(opSample, args().u16(w.u16(o[0])).u32(w.u32(o[1])).u32(w.u32(o[2])).u32(w.u32(o[3])))
	case "conjunction":
		w.conjunction(arg)
	case "ct":
		w.ct(arg)
	case "nat":
		w.nat(arg)
	case "clone":
		start := w.open(opClone)
		w.b = w.b.pad(6)
		w.nested(arg)
		w.close(start)
	case "check_pkt_larger":
		w.checkLength(arg)
	case "delete_field":
		w.put(opDeleteField, args().header(nxmHeader(w.field(arg))).pad(4))
	default:
		return false
	}
	return true
}

// options returns the values of the named options, in that order; "0" for one not given.
func (w *actionWriter) options(arg string, names ...string) []string {
	values := strings.Fields(strings.Repeat("0 ", len(names)))
	for name, value := range w.items(arg) {
		if i := w.choice(name, names); w.err == nil {
			values[i] = value
		}
	}
	return values
}

func (o *options) timeout(name string, seconds uint16) { o.add(seconds != 0, name+"="+itoa(seconds)) }

func (w *actionWriter) outputTruncated(arg string) {
	o := w.options(arg, "port", "max_len")
	w.put(opOutputTrunc, args().u16(w.port16(o[0])).u32(w.u32(o[1])))
}

// noTable is the table of a resubmit that stays in its own, and of a ct that does not recirculate.
const noTable = 0xff

func (r *actionReader) resubmit(op opcode) string {
	port, table := r.port(V10), uint8(noTable)
	if op != opResubmit {
		table = r.u8()
	}
	if port != PortIn && table == noTable && op != opResubmitCT {
		return "resubmit:" + portName(port)
	}
	o := options{"", ""}
	if port != PortIn {
		o[0] = portName(port)
	}
	if table != noTable {
		o[1] = itoa(table)
	}
	o.add(op == opResubmitCT, "ct")
	return o.in("resubmit")
}

func (w *actionWriter) resubmit(arg string) {
	port, rest, _ := strings.Cut(strings.ReplaceAll(arg, " ", ""), ",")
	tableText, ct, _ := strings.Cut(rest, ",")
	table, op := w.u8(cmp.Or(tableText, "255")), opResubmitTo
	switch {
	case ct == "ct":
		op = opResubmitCT
	case ct != "":
		w.unknownOption(ct)
	case arg == "":
		w.failf("needs a port or a table")
	case table == noTable:
		table, op = 0, opResubmit
	}
	w.put(op, args().u16(w.port16(cmp.Or(port, "in_port"))).u8(table))
}

func (r *actionReader) decTTL() string {
	var ids options
	n := r.u16()
	r.zeros(4)
	for ; n > 0 && r.err == nil; n-- {
		ids = append(ids, itoa(r.u16()))
	}
	return ids.in("dec_ttl")
}

// decTTL writes a dec_ttl that names controllers. The plain one is a simple action.
func (w *actionWriter) decTTL(arg string) bool {
	var ids builder
	for id := range w.items(arg) {
		ids = ids.u16(w.u16(id))
	}
	if ids != nil {
		w.put(opDecTTLFor, args().u16(uint16(len(ids)/2)).pad(4).bytes(ids))
	}
	return ids != nil
}

func (w *actionWriter) conjunction(arg string) {
	parts := w.split(strings.Replace(arg, "/", ",", 1), 3)
	id, clause, clauses := w.u32(parts[0]), w.u8(parts[1]), w.u8(parts[2])
	if clause < 1 || clause > clauses {
		w.failf("there is no clause %d of %d", clause, clauses)
	}
	w.put(opConjunction, args().u8(clause-1).u8(clauses).u32(id))
}

func (w *actionWriter) checkLength(arg string) {
	length, to, _ := strings.Cut(arg, ")->")
	s := w.subfield(to)
	if s.bits != 1 {
		w.failf("the result is one bit, not %d", s.bits)
	}
	w.put(opCheckLength, args().u16(w.u16(length)).u16(s.offset).header(nxmHeader(s.field)).pad(2))
}
