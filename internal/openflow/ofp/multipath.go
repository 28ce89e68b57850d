package ofp

import (
	"fmt"
	"strings"
)

// The multipath and bundle actions choose among links by a hash of the packet.
var (
	hashFields          = []string{"eth_src", "symmetric_l4", "symmetric_l3l4", "symmetric_l3l4+udp", "nw_src", "nw_dst", "symmetric_l3"}
	multipathAlgorithms = []string{"modulo_n", "hash_threshold", "hrw", "iter_hash"}
	bundleAlgorithms    = []string{"active_backup", "hrw"}
)

// bundleOfPorts is the only kind of member: the header of NXM_OF_IN_PORT.
const bundleOfPorts = 0x00000002

func (r *actionReader) multipath() string {
	fields, basis := r.name(hashFields, r.u16()), r.u16()
	r.zeros(2)
	algorithm, links, arg := r.name(multipathAlgorithms, r.u16()), int(r.u16())+1, r.u32()
	r.zeros(2)
	return fmt.Sprintf("multipath(%s,%d,%s,%d,%d,%v)", fields, basis, algorithm, links, arg, r.packedSubfield())
}

func (w *actionWriter) multipath(arg string) {
	p := w.split(arg, 6)
	links, to := w.number(p[3], 32), w.subfield(p[5])
	if links < 1 || links > 1<<16 {
		w.failf("the number of links must be from 1 to 65536")
	}
	w.put(opMultipath, args().u16(w.choice(p[0], hashFields)).u16(w.u16(p[1])).pad(2).
		u16(w.choice(p[2], multipathAlgorithms)).u16(uint16(links-1)).u32(w.u32(p[4])).pad(2).
		bytes(w.packed(to)))
}

func (r *actionReader) bundle(op opcode) string {
	algorithm := r.name(bundleAlgorithms, r.u16())
	name, o := "bundle", options{r.name(hashFields, r.u16()), itoa(r.u16()), algorithm, "ofport"}
	r.require(r.u32() == bundleOfPorts)
	n := r.u16()
	if op == opBundleLoad {
		name, o = "bundle_load", append(o, r.packedSubfield().String())
	} else {
		r.zeros(6)
	}
	var members []string
	for r.zeros(4); n > 0 && r.err == nil; n-- {
		members = append(members, portName(r.port(V10)))
	}
	return append(o, "members:"+strings.Join(members, ",")).in(name)
}

func (w *actionWriter) bundle(op opcode, arg string) {
	head, list, ok := strings.Cut(strings.Replace(arg, "slaves:", "members:", 1), "members:")
	if !ok {
		w.failf(`needs "members:"`)
	}
	var members builder
	for port := range w.items(list) {
		members = members.u16(w.port16(port))
	}
	var p []string
	to := args().pad(6)
	if op == opBundleLoad {
		p = w.split(head, 5)
		to = w.packed(w.subfield(p[4]))
	} else {
		p = w.split(head, 4)
	}
	w.choice(p[3], []string{"ofport"})
	w.put(op, args().u16(w.choice(p[2], bundleAlgorithms)).u16(w.choice(p[0], hashFields)).u16(w.u16(p[1])).
		u32(bundleOfPorts).u16(uint16(len(members)/2)).bytes(to).pad(4).bytes(members))
}
