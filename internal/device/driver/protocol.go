package driver

import (
	"encoding/hex"
	"encoding/json"
	"strconv"

	"tailor/backends/tcam"
	"tailor/flow"
)

// This file has the messages of docs/reference/driver.md.

const version = 1

func applySubject(name string) string { return "tailor.driver." + name + ".apply" }
func readSubject(name string) string  { return "tailor.driver." + name + ".read" }

// An applyHeader is an apply request without its operations.
type applyHeader struct {
	Version    int    `json:"version"`
	Session    string `json:"session"`
	Open       bool   `json:"open,omitempty"`
	Generation uint64 `json:"generation,omitempty"`
}

// begin returns the request up to its first operation. endOps closes it.
func (h applyHeader) begin() []byte {
	b, _ := json.Marshal(h) // these types always encode
	return append(b[:len(b)-1], `,"ops":[`...)
}

const endOps = "]}"

// request returns a whole request with the given operations.
func (h applyHeader) request(ops ...tcam.Op) []byte {
	b := h.begin()
	for i, op := range ops {
		if i > 0 {
			b = append(b, ',')
		}
		b = appendOp(b, op)
	}
	return append(b, endOps...)
}

type applyReply struct {
	Done    int    `json:"done"`
	Error   string `json:"error"`
	Refused bool   `json:"refused"`
	Session string `json:"session"`
}

type readRequest struct {
	Version int `json:"version"`
	Offset  int `json:"offset"`
}

type readReply struct {
	Entries []entry `json:"entries"`
	More    bool    `json:"more"`
	Error   string  `json:"error"`
}

// An entry is a valid slot.
type entry struct {
	Table uint8  `json:"table"`
	Slot  int    `json:"slot"`
	Flow  string `json:"flow"`
}

func (e entry) before(o entry) bool {
	return e.Table < o.Table || (e.Table == o.Table && e.Slot < o.Slot)
}

// appendOp writes a write or a clear. It does without encoding/json, which
// would take several times as long as choosing the slot did.
func appendOp(b []byte, op tcam.Op) []byte {
	b = append(append(b, `{"op":"`...), op.Kind.String()...)
	b = strconv.AppendUint(append(b, `","table":`...), uint64(op.Table), 10)
	b = strconv.AppendInt(append(b, `,"slot":`...), int64(op.Slot), 10)
	if r := op.Rule; r != nil {
		b = appendString(append(b, `,"flow":`...), r.String())
		b = appendMatch(append(b, `,"match":`...), r.Match)
		b = appendString(append(b, `,"actions":`...), r.Actions.String())
	}
	return append(b, '}')
}

func appendMatch(b []byte, m flow.Match) []byte {
	b = append(b, '{')
	for f := range m.Fields() {
		if b[len(b)-1] != '{' {
			b = append(b, ',')
		}
		value, mask := m.Get(f)
		b = hex.AppendEncode(append(appendString(b, f.Name()), `:{"value":"`...), value)
		b = append(b, `","mask":"`...)
		if mask == nil {
			b = appendWholeMask(b, f)
		} else {
			b = hex.AppendEncode(b, mask)
		}
		b = append(b, `"}`...)
	}
	return append(b, '}')
}

// appendWholeMask writes, in hexadecimal, a one for each significant bit of a field.
func appendWholeMask(b []byte, f *flow.Field) []byte {
	for digit := 2*f.Size() - 1; digit >= 0; digit-- {
		ones := min(max(f.Bits()-4*digit, 0), 4)
		b = append(b, "0137f"[ones])
	}
	return b
}

func appendString(b []byte, s string) []byte {
	for _, c := range []byte(s) {
		if c < ' ' || c > '~' || c == '"' || c == '\\' {
			quoted, _ := json.Marshal(s) // strings always encode
			return append(b, quoted...)
		}
	}
	return append(append(append(b, '"'), s...), '"')
}
