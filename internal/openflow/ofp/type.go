package ofp

import "fmt"

// Type says what a message is, whatever its version. The numbers are those of
// OpenFlow 1.3 and later; extensions that do a standard message's job share its Type.
type Type uint8

// The message types.
const (
	TypeHello Type = iota
	TypeError
	TypeEchoRequest
	TypeEchoReply
	TypeExperimenter
	TypeFeaturesRequest
	TypeFeaturesReply
	TypeGetConfigRequest
	TypeGetConfigReply
	TypeSetConfig
	TypePacketIn
	TypeFlowRemoved // also NXT_FLOW_REMOVED
	TypePortStatus
	TypePacketOut
	TypeFlowMod // also NXT_FLOW_MOD
	TypeGroupMod
	TypePortMod
	TypeTableMod
	TypeMultipartRequest
	TypeMultipartReply
	TypeBarrierRequest
	TypeBarrierReply
	TypeQueueConfigRequest
	TypeQueueConfigReply
	TypeRoleRequest // also NXT_ROLE_REQUEST
	TypeRoleReply   // also NXT_ROLE_REPLY
	TypeGetAsyncRequest
	TypeGetAsyncReply
	TypeSetAsync
	TypeMeterMod
	TypeRoleStatus
	TypeTableStatus
	TypeRequestForward
	TypeBundleControl // also the ONF extension to 1.3
	TypeBundleAdd     // also the ONF extension to 1.3
	TypeControllerStatus

	TypeSetFlowFormat  // NXT_SET_FLOW_FORMAT
	TypeFlowModTableID // NXT_FLOW_MOD_TABLE_ID
	TypeTLVTableMod    // NXT_TLV_TABLE_MOD
	TypeUnknown
)

var typeNames = [...]string{
	"hello", "error", "echo-request", "echo-reply", "experimenter", "features-request", "features-reply",
	"get-config-request", "get-config-reply", "set-config", "packet-in", "flow-removed", "port-status",
	"packet-out", "flow-mod", "group-mod", "port-mod", "table-mod", "multipart-request", "multipart-reply",
	"barrier-request", "barrier-reply", "queue-config-request", "queue-config-reply", "role-request",
	"role-reply", "get-async-request", "get-async-reply", "set-async", "meter-mod", "role-status",
	"table-status", "request-forward", "bundle-control", "bundle-add", "controller-status",
	"set-flow-format", "flow-mod-table-id", "tlv-table-mod", "unknown",
}

func (t Type) String() string { return typeNames[min(t, TypeUnknown)] }

// Experimenter ids.
const (
	nicira = 0x00002320
	onf    = 0x4f4e4600
)

// Subtypes of the Nicira messages that replace a standard one by choice.
const (
	nxtFlowMod     = 13
	nxtFlowRemoved = 14
)

// An extension is an experimenter message with a Type of its own.
type extension struct {
	vendor, subtype uint32
	typ             Type
	before          Version // versions before this have only the extension
}

var extensions = [...]extension{
	{nicira, nxtFlowMod, TypeFlowMod, 0},
	{nicira, nxtFlowRemoved, TypeFlowRemoved, 0},
	{onf, 2300, TypeBundleControl, V14},
	{onf, 2301, TypeBundleAdd, V14},
	{nicira, 10, TypeRoleRequest, V12},
	{nicira, 11, TypeRoleReply, V12},
	{nicira, 12, TypeSetFlowFormat, 0xff},
	{nicira, 15, TypeFlowModTableID, 0xff},
	{nicira, 24, TypeTLVTableMod, 0xff},
	{nicira, 31, TypeGroupMod, V11},
}

func extensionFor(v Version, t Type) (extension, bool) {
	for _, x := range extensions {
		if x.typ == t && v < x.before {
			return x, true
		}
	}
	return extension{}, false
}

// types10 lists the OpenFlow 1.0 types that follow the flow-mod, where the numberings part.
var types10 = [...]Type{
	TypePortMod, TypeMultipartRequest, TypeMultipartReply, TypeBarrierRequest, TypeBarrierReply,
	TypeQueueConfigRequest, TypeQueueConfigReply,
}

// Type returns what the message is.
func (m Message) Type() Type {
	t := Type(m[1])
	switch {
	case t == TypeExperimenter && len(m) >= HeaderLen+8:
		vendor, subtype := be.Uint32(m[8:]), be.Uint32(m[12:])
		for _, x := range extensions {
			if x.vendor == vendor && x.subtype == subtype {
				return x.typ
			}
		}
	case m.Version() == V10 && t > TypeFlowMod:
		if i := int(t - TypeFlowMod - 1); i < len(types10) {
			return types10[i]
		}
		return TypeUnknown
	case t > TypeControllerStatus:
		return TypeUnknown
	}
	return t
}

// code returns the type's number in version v.
func (t Type) code(v Version) byte {
	if v == V10 {
		for i, t10 := range types10 {
			if t == t10 {
				return byte(TypeFlowMod) + 1 + byte(i)
			}
		}
	}
	return byte(t)
}

// extended reports whether m is the experimenter form of its type.
func (m Message) extended() bool { return Type(m[1]) == TypeExperimenter }

// open checks that m is a whole message of one of two types, and returns a cursor on its body.
func open(m Message, t, or Type) cursor {
	switch {
	case len(m) < HeaderLen || int(be.Uint16(m[2:])) != len(m):
		return cursor{err: malformed(BadLength, "the message's %d bytes disagree with its header", len(m))}
	case m.Type() != t && m.Type() != or:
		return cursor{err: malformed(BadType, "%v is not a %v", m, t)}
	}
	return cursor{b: m.Body(), what: t.String()}
}

// A DecodeError is a message that cannot be understood.
type DecodeError struct {
	Code   ErrorCode // what a switch answers to it
	Reason string
}

func (e *DecodeError) Error() string { return e.Reason }

func malformed(code ErrorCode, format string, args ...any) error {
	return &DecodeError{code, fmt.Sprintf(format, args...)}
}
