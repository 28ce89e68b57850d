package ofp

import (
	"fmt"
	"net"
	"net/netip"
	"strconv"
)

// An opcode identifies an action on the wire, in one of three numberings.
type opcode uint32

const (
	of10 opcode = 1 << (16 + iota) // OpenFlow 1.0
	of11                           // OpenFlow 1.1 and later
	nx                             // Nicira's subtypes
)

const actionExperimenter = 0xffff

// The actions that have code of their own. [simpleActions] lists the rest.
const (
	opOutput10    = of10 + 0
	opEnqueue10   = of10 + 11
	opOutput      = of11 + 0
	opSetField    = of11 + 25
	opCopyField   = of11 + 28
	opMeter       = of11 + 29
	opResubmit    = nx + 1
	opMove        = nx + 6
	opLoad        = nx + 7
	opNote        = nx + 8
	opMultipath   = nx + 10
	opBundle      = nx + 12
	opBundleLoad  = nx + 13
	opResubmitTo  = nx + 14
	opOutputField = nx + 15
	opLearn       = nx + 16
	opFinTimeout  = nx + 19
	opController  = nx + 20
	opDecTTLFor   = nx + 21
	opMetadata    = nx + 22
	opPush        = nx + 27
	opPop         = nx + 28
	opSample      = nx + 29
	opLoad2       = nx + 33
	opConjunction = nx + 34
	opCT          = nx + 35
	opNAT         = nx + 36
	opController2 = nx + 37
	opOutputTrunc = nx + 39
	opClone       = nx + 42
	opResubmitCT  = nx + 44
	opLearn2      = nx + 45
	opCheckLength = nx + 49
	opDeleteField = nx + 50
)

// maxNesting bounds actions within actions, as Open vSwitch does.
const maxNesting = 100

// A simpleAction has at most one argument, of fixed size.
type simpleAction struct {
	name       string
	old, later opcode // in OpenFlow 1.0 and after it; 0 where there is none
	arg        argument
	parens     bool   // printed as name(arg), not name:arg
	field      string // after 1.0, the action is a set_field of this
}

var simpleActions = []simpleAction{
	{name: "mod_vlan_vid", old: of10 | 1, arg: argument{2, 12, decimal}},
	{name: "mod_vlan_pcp", old: of10 | 2, arg: argument{1, 3, decimal}},
	{name: "strip_vlan", old: of10 | 3, later: of11 | 18},
	{name: "pop_vlan", old: of10 | 3, later: of11 | 18},
	{name: "mod_dl_src", old: of10 | 4, arg: argument{6, 48, ethernet}, field: "eth_src"},
	{name: "mod_dl_dst", old: of10 | 5, arg: argument{6, 48, ethernet}, field: "eth_dst"},
	{name: "mod_nw_src", old: of10 | 6, arg: argument{4, 32, ipv4}, field: "ip_src"},
	{name: "mod_nw_dst", old: of10 | 7, arg: argument{4, 32, ipv4}, field: "ip_dst"},
	{name: "mod_nw_tos", old: of10 | 8, arg: argument{1, 8, decimal}},
	{name: "mod_tp_src", old: of10 | 9, arg: argument{2, 16, decimal}},
	{name: "mod_tp_dst", old: of10 | 10, arg: argument{2, 16, decimal}},
	{name: "copy_ttl_out", later: of11 | 11},
	{name: "copy_ttl_in", later: of11 | 12},
	{name: "set_mpls_ttl", old: nx | 25, later: of11 | 15, arg: argument{1, 8, decimal}, parens: true},
	{name: "dec_mpls_ttl", old: nx | 26, later: of11 | 16},
	{name: "push_vlan", later: of11 | 17, arg: argument{2, 16, ethertype}},
	{name: "push_mpls", old: nx | 23, later: of11 | 19, arg: argument{2, 16, ethertype}},
	{name: "pop_mpls", old: nx | 24, later: of11 | 20, arg: argument{2, 16, ethertype}},
	{name: "set_queue", old: nx | 4, later: of11 | 21, arg: argument{4, 32, decimal}},
	{name: "group", old: nx | 40, later: of11 | 22, arg: argument{4, 32, decimal}},
	{name: "mod_nw_ttl", later: of11 | 23, arg: argument{1, 8, decimal}, field: "nw_ttl"},
	{name: "mod_nw_ecn", arg: argument{1, 2, decimal}, field: "nw_ecn"},
	{name: "dec_ttl", old: nx | 18, later: of11 | 24},
	{name: "push_pbb", later: of11 | 26, arg: argument{2, 16, ethertype}},
	{name: "pop_pbb", later: of11 | 27},
	{name: "set_tunnel", old: nx | 2, arg: argument{4, 32, hexadecimal}, field: "tun_id"},
	{name: "set_tunnel64", old: nx | 9, arg: argument{8, 64, hexadecimal}, field: "tun_id"},
	{name: "set_mpls_label", old: nx | 30, arg: argument{4, 20, decimal}, parens: true, field: "mpls_label"},
	{name: "set_mpls_tc", old: nx | 31, arg: argument{1, 3, decimal}, parens: true, field: "mpls_tc"},
	{name: "pop_queue", old: nx | 5, later: nx | 5},
	{name: "exit", old: nx | 17, later: nx | 17},
	{name: "ct_clear", old: nx | 43, later: nx | 43},
	{name: "dec_nsh_ttl", later: nx | 48},
}

// simpleByOpcode and simpleByName index simpleActions. Of two names for one
// action, OpenFlow 1.0 prints the first and later versions print the second.
var simpleByOpcode, simpleByName = func() (map[opcode]*simpleAction, map[string]*simpleAction) {
	byOpcode, byName := map[opcode]*simpleAction{}, map[string]*simpleAction{}
	for i := range simpleActions {
		a := &simpleActions[i]
		if byOpcode[a.old] == nil {
			byOpcode[a.old] = a
		}
		byOpcode[a.later], byName[a.name] = a, a
	}
	delete(byOpcode, 0)
	return byOpcode, byName
}()

// An argument is a number of some bytes on the wire, of which some bits may be set.
type argument struct {
	size, bits int
	notation   notation
}

type notation uint8

const (
	decimal notation = iota
	hexadecimal
	ethertype
	ethernet
	ipv4
)

// offset returns the padding before the argument: a Nicira header is 10 bytes,
// and the argument is aligned to its size.
func (a argument) offset(op opcode) int {
	if op&nx == 0 || a.size < 4 {
		return 0
	}
	return a.size - 2
}

func (a argument) format(n uint64) string {
	switch b := be.AppendUint64(nil, n); a.notation {
	case hexadecimal:
		return hexNumber(n)
	case ethertype:
		return fmt.Sprintf("0x%04x", n)
	case ethernet:
		return net.HardwareAddr(b[2:]).String()
	case ipv4:
		return netip.AddrFrom4([4]byte(b[4:])).String()
	default:
		return strconv.FormatUint(n, 10)
	}
}

// hexNumber prints as C's %#x does.
func hexNumber(n uint64) string {
	if n == 0 {
		return "0"
	}
	return "0x" + strconv.FormatUint(n, 16)
}

// uintOf reads up to 8 big-endian bytes.
func uintOf(b []byte) (n uint64) {
	for _, x := range b {
		n = n<<8 | uint64(x)
	}
	return n
}
