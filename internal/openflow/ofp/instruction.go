package ofp

import (
	"encoding/hex"
	"slices"
	"strings"
)

// Instruction types.
const (
	instGotoTable = 1 + iota
	instWriteMetadata
	instWriteActions
	instApplyActions
	instClearActions
	instMeter
)

// A rule's instructions run in this order, whatever their order on the wire,
// and its text lists them so. Unknown ones go before the goto.
var instructionOrder = []uint16{instMeter, instApplyActions, instClearActions, instWriteActions, instWriteMetadata, 0, instGotoTable}

var instructionTypes = map[string]uint16{
	"goto_table": instGotoTable, "write_metadata": instWriteMetadata, "write_actions": instWriteActions,
	"clear_actions": instClearActions, "meter": instMeter, "unknown_instruction": 0,
}

func instructionRank(typ uint16) int {
	if typ > instMeter {
		typ = 0
	}
	return slices.Index(instructionOrder, typ)
}

// actionText decodes a rule's instructions, or in OpenFlow 1.0 its actions.
func actionText(b []byte, v Version) (string, error) {
	read := readInstructions
	if v == V10 {
		read = func(b []byte, v Version) ([]string, error) { return readActions(b, v, 0) }
	}
	texts, err := read(b, v)
	if err != nil || len(texts) > 0 {
		return strings.Join(texts, ","), err
	}
	return "drop", nil
}

func readInstructions(b []byte, v Version) ([]string, error) {
	var (
		ranked [instMeter + 1][]string
		seen   [instMeter + 1]bool
	)
	for c := (cursor{b: b}); c.more(); {
		instruction := c.b
		typ, n := c.u16(), int(c.u16())
		c.skip(n - 4)
		if c.err != nil || n%8 != 0 {
			return nil, malformed(BadInstructionLength, "an instruction has a wrong length")
		}
		if typ > 0 && typ <= instMeter {
			if seen[typ] {
				return nil, malformed(BadInstruction, "two instructions have type %d", typ)
			}
			seen[typ] = true
		}
		texts, err := readInstruction(instruction[:n], v)
		if err != nil {
			return nil, err
		}
		rank := instructionRank(typ)
		ranked[rank] = append(ranked[rank], texts...)
	}
	return slices.Concat(ranked[:]...), nil
}

func readInstruction(b []byte, v Version) ([]string, error) {
	c := cursor{b: b[4:]}
	var text string
	switch first := c.u32(); be.Uint16(b) {
	case instGotoTable:
		text = "goto_table:" + itoa(first>>24)
	case instWriteMetadata:
		text = metadataText(c.u64(), c.u64())
	case instClearActions:
		text = "clear_actions"
	case instMeter:
		text = "meter:" + itoa(first)
	case instApplyActions:
		return readActions(c.rest(), v, 0)
	case instWriteActions:
		texts, err := readActions(c.rest(), v, 1)
		return []string{listText("write_actions", texts)}, err
	default:
		return []string{"unknown_instruction(0x" + hex.EncodeToString(b) + ")"}, nil
	}
	if c.err != nil || c.more() {
		return nil, malformed(BadInstructionLength, "the instruction %s has a wrong length", text)
	}
	return []string{text}, nil
}

func listText(name string, actions options) string {
	actions.add(len(actions) == 0, "drop")
	return actions.in(name)
}

func metadataText(value, mask uint64) string {
	if mask == ^uint64(0) {
		return "write_metadata:" + hexNumber(value)
	}
	return "write_metadata:" + hexNumber(value) + "/" + hexNumber(mask)
}

// instructions writes a rule's action text.
func (w *actionWriter) instructions(text string) {
	rank, apply := -1, -1 // the last instruction, and where an open apply-actions starts
	for name, arg := range w.items(text) {
		w.action = name
		typ, ok := instructionTypes[strings.ToLower(name)]
		if !ok || (typ == instMeter && w.version >= V15) {
			typ = instApplyActions
		}
		next := instructionRank(typ)
		if next < rank || (next == rank && typ != instApplyActions && typ != 0) {
			w.failf("is repeated or out of place; the order is meter, actions, clear_actions, write_actions, write_metadata, goto_table")
		}
		rank = next
		switch {
		case strings.EqualFold(name, "drop"):
		case typ != instApplyActions:
			apply = -1
			w.instruction(typ, arg)
		default:
			if apply < 0 && w.version != V10 {
				apply, w.b = len(w.b), w.b.u16(instApplyActions).pad(6)
			}
			w.apply(name, arg)
			if apply >= 0 {
				w.b.length(apply+2, apply)
			}
		}
	}
}

func (w *actionWriter) apply(name, arg string) {
	if strings.EqualFold(name, "meter") { // an action since OpenFlow 1.5
		w.put(opMeter, args().u32(w.u32(arg)))
	} else {
		w.write(name, arg)
	}
}

func (w *actionWriter) instruction(typ uint16, arg string) {
	if w.version == V10 {
		w.instruction10(typ, arg)
		return
	}
	if typ == 0 {
		b := w.hexBytes(arg)
		isWhole := len(b) >= 8 && len(b)%8 == 0 && int(be.Uint16(b[2:])) == len(b)
		if !isWhole || instructionRank(be.Uint16(b)) != instructionRank(0) {
			w.failf("the bytes are not one whole instruction of an unknown type")
		}
		w.b = w.b.bytes(b)
		return
	}
	start := w.open(opcode(typ))
	switch typ {
	case instGotoTable:
		w.b = w.b.u8(w.u8(arg))
	case instWriteMetadata:
		w.b = w.b.pad(4).bytes(w.metadata(arg))
	case instMeter:
		w.b = w.b.u32(w.u32(arg))
	case instWriteActions:
		w.b = w.b.pad(4)
		w.nested(arg)
		if len(w.b) == start+8 { // an empty one does nothing, and switches do not report it
			w.b = w.b[:start]
			return
		}
	}
	w.close(start)
}

// instruction10 writes the Nicira action that stands for an instruction in OpenFlow 1.0.
func (w *actionWriter) instruction10(typ uint16, arg string) {
	switch typ {
	case instGotoTable:
		w.resubmit("," + arg)
	case instWriteMetadata:
		w.put(opMetadata, args().pad(6).bytes(w.metadata(arg)))
	default:
		w.unavailable()
	}
}

func (w *actionWriter) metadata(arg string) builder {
	value, mask, masked := strings.Cut(arg, "/")
	if !masked {
		mask = "0xffffffffffffffff"
	}
	return args().u64(w.number(value, 64)).u64(w.number(mask, 64))
}
