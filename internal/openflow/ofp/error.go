package ofp

import (
	"fmt"
	"slices"
)

// ErrorCode is an error's type and code, as type<<16 | code in the numbering of
// OpenFlow 1.3. An OpenFlow 1.0 code with no later equivalent keeps its code
// under the later type.
type ErrorCode uint32

// The errors that tailor raises or tells apart.
const (
	HelloIncompatible ErrorCode = 0<<16 + 0

	BadVersion      ErrorCode = 1<<16 + 0
	BadType         ErrorCode = 1<<16 + 1
	BadMultipart    ErrorCode = 1<<16 + 2
	BadExperimenter ErrorCode = 1<<16 + 3
	notPermitted    ErrorCode = 1<<16 + 5
	BadLength       ErrorCode = 1<<16 + 6
	BufferUnknown   ErrorCode = 1<<16 + 8
	badRequestTable ErrorCode = 1<<16 + 9
	IsSecondary     ErrorCode = 1<<16 + 10
	badRequestPort  ErrorCode = 1<<16 + 11

	BadAction         ErrorCode = 2<<16 + 0
	BadActionLength   ErrorCode = 2<<16 + 1
	BadOutGroup       ErrorCode = 2<<16 + 9
	inconsistentMatch ErrorCode = 2<<16 + 10
	badSetType        ErrorCode = 2<<16 + 13
	badSetLength      ErrorCode = 2<<16 + 14
	badSetArgument    ErrorCode = 2<<16 + 15

	BadInstruction         ErrorCode = 3<<16 + 0
	unsupportedInstruction ErrorCode = 3<<16 + 1
	BadGoto                ErrorCode = 3<<16 + 2
	BadInstructionLength   ErrorCode = 3<<16 + 7

	BadMatchType    ErrorCode = 4<<16 + 0
	BadMatchLength  ErrorCode = 4<<16 + 1
	BadWildcards    ErrorCode = 4<<16 + 5
	BadField        ErrorCode = 4<<16 + 6
	BadValue        ErrorCode = 4<<16 + 7
	BadMask         ErrorCode = 4<<16 + 8
	BadPrerequisite ErrorCode = 4<<16 + 9
	DuplicateField  ErrorCode = 4<<16 + 10

	FlowModUnknown    ErrorCode = 5<<16 + 0
	TableFull         ErrorCode = 5<<16 + 1
	BadTable          ErrorCode = 5<<16 + 2
	Overlap           ErrorCode = 5<<16 + 3
	FlowModPermission ErrorCode = 5<<16 + 4
	BadTimeout        ErrorCode = 5<<16 + 5
	BadCommand        ErrorCode = 5<<16 + 6
	BadFlags          ErrorCode = 5<<16 + 7
	BadPriority       ErrorCode = 5<<16 + 9

	GroupExists  ErrorCode = 6<<16 + 0
	UnknownGroup ErrorCode = 6<<16 + 8
	RoleStale    ErrorCode = 11<<16 + 0
	BadRole      ErrorCode = 11<<16 + 2
	MeterExists  ErrorCode = 12<<16 + 1

	BundleMessageFailed ErrorCode = 17<<16 + 13

	InvalidMeter ErrorCode = 12<<16 + 2
	UnknownMeter ErrorCode = 12<<16 + 3
)

const (
	errorGroup        = 6
	errorBundle       = 17
	errorExperimenter = 0xffff
	errorNicira10     = 0xb0c2 // Open vSwitch's experimenter error before OpenFlow 1.2
	onfBundleErrors   = 2300   // the first of the ONF codes that became errorBundle
	onfBundleCount    = 16
)

func errorCode(typ, code uint16) ErrorCode { return ErrorCode(typ)<<16 | ErrorCode(code) }

func (e ErrorCode) split() (typ, code uint16) { return uint16(e >> 16), uint16(e) }

// Error is an error message.
type Error struct {
	Code         ErrorCode
	Experimenter uint32 // if not zero, the low half of Code is this experimenter's
	Data         []byte // the start of the request, or text after a hello

	message Message // where it was parsed from
}

func (e Error) Error() string {
	if name := e.niciraName(); name != "" {
		return "nicira/" + name
	}
	if e.Experimenter != 0 {
		return fmt.Sprintf("error %d of experimenter %#x", uint16(e.Code), e.Experimenter)
	}
	return e.Code.String()
}

// flowModErrors10 lists OpenFlow 1.0's flow-mod errors by their code.
var flowModErrors10 = [...]ErrorCode{TableFull, Overlap, FlowModPermission, BadTimeout, BadCommand, FlowModUnknown}

// errorTypes10 lists the later numbers of OpenFlow 1.0's error types.
var errorTypes10 = [...]uint16{0, 1, 2, 5, 7, 9}

// errorCounts10 says how many codes each of those types shares with later versions.
var errorCounts10 = [len(errorTypes10)]uint16{2, 9, 9, 0, 2, 3}

// ParseError decodes an error message.
func ParseError(m Message) (Error, error) {
	c := open(m, TypeError, TypeError)
	var e Error
	typ, code := c.u16(), c.u16()
	switch {
	case c.err != nil:
	case typ == errorExperimenter:
		e.Experimenter = c.u32()
		if e.Experimenter == onf && code-onfBundleErrors < onfBundleCount {
			typ, code, e.Experimenter = errorBundle, code-onfBundleErrors, 0
		}
	case typ == errorNicira10:
		vendor := c.u32()
		typ, code = c.u16(), c.u16()
		if vendor == nicira {
			e = fromNicira10(typ, code)
			typ, code = e.Code.split()
		} else {
			e.Experimenter, typ = vendor, errorExperimenter
		}
	case m.Version() != V10:
	case typ == 3 && int(code) < len(flowModErrors10):
		typ, code = flowModErrors10[code].split()
	case int(typ) < len(errorTypes10):
		typ = errorTypes10[typ]
	}
	e.Code, e.Data, e.message = errorCode(typ, code), c.rest(), m
	return e, c.err
}

// Encode builds the message, with the nearest code that version v has.
func (e Error) Encode(v Version, xid uint32) Message {
	b := build(v, TypeError, xid)
	typ, code := e.Code.split()
	switch oldType, oldCode, extended := e.nicira10(); {
	case extended && v == V10:
		b = b.u16(errorNicira10).u16(0).u32(nicira).u16(oldType).u16(oldCode)
	case e.Experimenter != 0 && v < V12:
		b = b.u16(errorNicira10).u16(0).u32(e.Experimenter).u16(1).u16(code)
	case e.Experimenter != 0:
		b = b.u16(errorExperimenter).u16(code).u32(e.Experimenter)
	case v == V10:
		b = b.u32(uint32(e.Code.in10()))
	case typ == errorBundle && v < V14:
		b = b.u16(errorExperimenter).u16(onfBundleErrors + code).u32(onf)
	default:
		b = b.u32(uint32(e.Code))
	}
	return finish(b.bytes(e.Data[:min(len(e.Data), MaxLen-len(b))]))
}

func (e ErrorCode) in10() ErrorCode {
	if e == IsSecondary {
		return notPermitted
	}
	for code, later := range flowModErrors10 {
		if e == later {
			return errorCode(3, uint16(code))
		}
	}
	typ, code := e.split()
	for old, later := range errorTypes10 {
		if typ == later && code < errorCounts10[old] {
			return errorCode(uint16(old), code)
		}
	}
	return FlowModUnknown.in10()
}

// Refuse builds the error that answers m, quoting it in full as Open vSwitch does.
func (m Message) Refuse(code ErrorCode) Message {
	return Error{Code: code, Data: m}.Encode(m.Version(), m.XID())
}

// Restate returns a switch's error as it would have come for another request: with
// that one's version and transaction id, and quoting as much of it.
func Restate(refusal, request Message) (restated Message, ok bool) {
	e, err := ParseError(refusal)
	if err != nil {
		return nil, false
	}
	const leastQuote = 64 // where many switches cut the request
	codes := refusal[HeaderLen : len(refusal)-len(e.Data)]
	room := MaxLen - HeaderLen - len(codes)
	if wasCut := len(e.Data) == leastQuote && be.Uint16(e.Data[2:]) > leastQuote; wasCut {
		room = leastQuote
	}
	e.Data = request[:min(len(request), room)]
	if refusal.Version() != request.Version() {
		return e.Encode(request.Version(), request.XID()), true
	}
	return request.Reply(TypeError, slices.Concat(codes, e.Data)), true
}
