package ofp

import (
	"math/big"
	"strings"

	"tailor/flow"
)

// The flags of a learn action, by bit. The third says that it stores its result.
var learnFlags = []string{"send_flow_rem", "delete_learned"}

const learnResult = 4

// A learn action ends in specs. Each begins with its kind and its length in bits.
const (
	specBits      = 1<<11 - 1
	specMatch     = 0 << 11
	specLoad      = 1 << 11
	specOutput    = 2 << 11
	specKind      = 3 << 11
	specImmediate = 1 << 13
)

func (r *actionReader) learn(op opcode) string {
	idle, hard, priority, cookie, flags, table := r.u16(), r.u16(), r.u16(), r.u64(), r.u16(), r.u8()
	r.zeros(1)
	o := options{"table=" + itoa(table)}
	o.timeout("idle_timeout", idle)
	o.timeout("hard_timeout", hard)
	o.timeout("fin_idle_timeout", r.u16())
	o.timeout("fin_hard_timeout", r.u16())
	o.add(priority != flow.DefaultPriority, "priority="+itoa(priority))
	o = append(o, r.flags(flags&^learnResult, learnFlags)...)
	o.add(cookie != 0, "cookie="+hexNumber(cookie))
	r.require(op == opLearn2 || flags&learnResult == 0)
	if op == opLearn2 {
		limit, offset := r.u32(), r.u16()
		r.zeros(2)
		o.add(limit != 0, "limit="+itoa(limit))
		if flags&learnResult != 0 {
			o = append(o, "result_dst="+r.subfield(r.field(), offset, 1).String())
		}
	}
	for len(r.b) >= 2 && be.Uint16(r.b) != 0 {
		o = append(o, r.learnSpec(r.u16()))
	}
	return o.in("learn")
}

func (r *actionReader) learnSpec(spec uint16) string {
	bits, kind := spec&specBits, spec&^(specBits|specImmediate)
	field := func() subfield { return r.subfield(r.field(), r.u16(), bits) }
	var (
		source string
		value  *big.Int
	)
	if spec&specImmediate != 0 {
		value = new(big.Int).SetBytes(r.take(immediateSize(bits)))
		r.require(value.BitLen() <= int(bits) && kind != specOutput)
		source = "0"
		if value.Sign() != 0 {
			source = "0x" + value.Text(16)
		}
	} else {
		source = field().String()
	}
	if kind == specOutput {
		return "output:" + source
	}
	r.require(kind == specMatch || kind == specLoad)
	switch to := field(); {
	case r.err != nil:
		return ""
	case kind == specLoad:
		return "load:" + source + "->" + to.String()
	case value != nil && to.whole() && to.field != ipTOS:
		return to.field.Name() + "=" + to.field.Format(value.FillBytes(make([]byte, to.field.Size())), nil)
	case source == to.String():
		return source
	default:
		return to.String() + "=" + source
	}
}

func immediateSize(bits uint16) int { return 2 * ((int(bits) + 15) / 16) }

func (w *actionWriter) learn(arg string) {
	var (
		numbers = map[string]uint16{"priority": flow.DefaultPriority}
		table   = uint8(1)
		flags   uint16
		cookie  uint64
		limit   uint32
		result  subfield
		specs   builder
	)
	for name, value := range w.items(arg) {
		switch lower := strings.ToLower(name); lower {
		case "priority", "idle_timeout", "hard_timeout", "fin_idle_timeout", "fin_hard_timeout":
			numbers[lower] = w.u16(value)
		case "table":
			table = w.u8(value)
		case "cookie":
			cookie = w.number(value, 64)
		case "limit":
			limit = w.u32(value)
		case "send_flow_rem", "delete_learned":
			flags |= 1 << w.choice(name, learnFlags)
		case "result_dst":
			result, flags = w.subfield(value), flags|learnResult
			if result.bits != 1 {
				w.failf("result_dst is one bit, not %d", result.bits)
			}
		default:
			specs = specs.bytes(w.learnSpec(name, value))
		}
	}
	op, b := opLearn, args().u16(numbers["idle_timeout"]).u16(numbers["hard_timeout"]).u16(numbers["priority"]).
		u64(cookie).u16(flags).u8(table).pad(1).u16(numbers["fin_idle_timeout"]).u16(numbers["fin_hard_timeout"])
	if limit != 0 || result.field != nil {
		op, b = opLearn2, b.u32(limit).u16(result.offset).pad(2)
	}
	if result.field != nil {
		b = b.header(nxmHeader(result.field))
	}
	w.put(op, b.bytes(specs))
}

func (w *actionWriter) learnSpec(name, value string) builder {
	field := func(s subfield) builder { return args().header(nxmHeader(s.field)).u16(s.offset) }
	kind := uint16(specMatch)
	switch strings.ToLower(name) {
	case "output":
		from := w.subfield(value)
		return args().u16(specOutput | from.bits).bytes(field(from))
	case "load":
		kind = specLoad
		value, name = w.arrow(value)
	}
	to := w.subfield(name)
	if value == "" {
		value = name
	}
	if source, _, _ := strings.Cut(value, "["); !isField(source) {
		immediate := w.immediate(value, to).FillBytes(make([]byte, immediateSize(to.bits)))
		return args().u16(kind | specImmediate | to.bits).bytes(immediate).bytes(field(to))
	}
	from := w.subfield(value)
	if from.bits != to.bits {
		w.failf("%v has %d bits but %v has %d", from, from.bits, to, to.bits)
	}
	return args().u16(kind | to.bits).bytes(field(from)).bytes(field(to))
}

// immediate reads a number, or for a whole field a value in the field's own notation.
func (w *actionWriter) immediate(text string, s subfield) *big.Int {
	if value, mask, err := s.field.Parse(text); s.whole() && err == nil && mask == nil {
		text = new(big.Int).SetBytes(value).String()
	}
	return w.bigNumber(text, s)
}
