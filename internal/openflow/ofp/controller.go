package ofp

import (
	"slices"
	"strings"
)

// Why a packet goes to the controller. Open vSwitch prints its two kinds of
// table miss, which follow these, as an empty reason.
var packetInReasons = []string{"no_match", "action", "invalid_ttl", "action_set", "group", "packet_out", ""}

const reasonAction = 1

// The properties of the extensible controller action.
const (
	propMaxLen = iota
	propControllerID
	propReason
	propUserdata
	propPause
	propMeter
)

// toController is Open vSwitch's controller action.
type toController struct {
	maxLen, id uint16
	reason     uint8
	userdata   []byte
	pause      bool
	meter      uint32
}

func (t *toController) extensible() bool { return len(t.userdata) > 0 || t.pause || t.meter != 0 }
func (t *toController) plain() bool      { return t.reason == reasonAction && t.id == 0 && !t.extensible() }

func (r *actionReader) controller(op opcode) string {
	t := toController{maxLen: 0xffff, reason: reasonAction}
	if op == opController {
		t.maxLen, t.id, t.reason = r.u16(), r.u16(), r.u8()
	} else {
		for r.zeros(6); r.more(); {
			r.controllerProperty(&t)
		}
	}
	if t.plain() {
		return "CONTROLLER:" + itoa(t.maxLen)
	}
	var o options
	o.add(t.reason != reasonAction, "reason="+r.name(packetInReasons, uint16(t.reason)))
	o.add(t.maxLen != 0xffff, "max_len="+itoa(t.maxLen))
	o.add(t.id != 0, "id="+itoa(t.id))
	o.add(len(t.userdata) > 0, "userdata="+dottedHex(t.userdata))
	o.add(t.pause, "pause")
	o.add(t.meter != 0, "meter_id="+itoa(t.meter))
	return o.in("controller")
}

func (r *actionReader) controllerProperty(t *toController) {
	typ, n := r.u16(), int(r.u16())
	p := cursor{b: r.take(n - 4)}
	r.skip(padding(n))
	switch typ {
	case propMaxLen:
		t.maxLen = p.u16()
	case propControllerID:
		t.id = p.u16()
	case propReason:
		t.reason = p.u8()
	case propUserdata:
		t.userdata = p.rest()
	case propPause:
		t.pause = true
	case propMeter:
		t.meter = p.u32()
	}
	r.require(typ <= propMeter && p.err == nil && !p.more())
}

func (w *actionWriter) controller(arg string) {
	t := toController{maxLen: 0xffff, reason: reasonAction}
	if arg != "" && arg[0] >= '0' && arg[0] <= '9' {
		arg = "max_len=" + arg
	}
	for name, value := range w.items(arg) {
		switch strings.ToLower(name) {
		case "max_len":
			t.maxLen = w.u16(value)
		case "id":
			t.id = w.u16(value)
		case "reason":
			t.reason = uint8(w.choice(value, packetInReasons))
		case "userdata":
			t.userdata = w.hexBytes(value)
		case "pause":
			t.pause = true
		case "meter_id":
			t.meter = w.u32(value)
		default:
			w.unknownOption(name)
		}
	}
	switch {
	case t.plain():
		w.outputTo(PortController, t.maxLen)
	case t.extensible():
		w.put(opController2, t.properties())
	default:
		w.put(opController, args().u16(t.maxLen).u16(t.id).u8(t.reason))
	}
}

func (t *toController) properties() builder {
	property := func(when bool, typ uint16, value []byte) []byte {
		if !when {
			return nil
		}
		return args().u16(typ).u16(uint16(4 + len(value))).bytes(value).align(0)
	}
	return slices.Concat(args().pad(6),
		property(t.maxLen != 0xffff, propMaxLen, args().u16(t.maxLen)),
		property(t.id != 0, propControllerID, args().u16(t.id)),
		property(t.reason != reasonAction, propReason, args().u8(t.reason)),
		property(len(t.userdata) > 0, propUserdata, t.userdata),
		property(t.pause, propPause, nil),
		property(t.meter != 0, propMeter, args().u32(t.meter)))
}
