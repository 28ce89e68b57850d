package simulation

import (
	"fmt"
	"math/bits"
	"strings"

	"tailor/flow"
	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
)

// A packet is the top four bits of its source address and of its destination.
// packets is a set of them.
type packets [4]uint64

var allPackets = packets{^uint64(0), ^uint64(0), ^uint64(0), ^uint64(0)}

func (p packets) and(q packets) packets {
	return packets{p[0] & q[0], p[1] & q[1], p[2] & q[2], p[3] & q[3]}
}

func (p packets) or(q packets) packets {
	return packets{p[0] | q[0], p[1] | q[1], p[2] | q[2], p[3] | q[3]}
}

func (p packets) without(q packets) packets {
	return packets{p[0] &^ q[0], p[1] &^ q[1], p[2] &^ q[2], p[3] &^ q[3]}
}

func (p packets) empty() bool { return p[0]|p[1]|p[2]|p[3] == 0 }

func (p packets) count() (n uint64) {
	for _, word := range p {
		n += uint64(bits.OnesCount64(word))
	}
	return n
}

func (p *packets) add(packet int) { p[packet/64] |= 1 << (packet % 64) }

// String names the first packet, and counts the rest.
func (p packets) String() string {
	for i, word := range p {
		if word != 0 {
			first := 64*i + bits.TrailingZeros64(word)
			return fmt.Sprintf("packet %04b/%04b (and %d more)", first/16, first%16, p.count()-1)
		}
	}
	return "no packet"
}

// A prefix is up to four bits, after a leading one that marks its length.
type prefix int

const prefixes = 31

func (p prefix) length() int { return bits.Len(uint(p)) - 1 }

func (p prefix) has(nibble int) bool { return (16|nibble)>>(4-p.length()) == int(p) }

func (p prefix) String() string { return fmt.Sprintf("%b*", int(p))[1:] }

func (p prefix) address() string {
	return fmt.Sprintf("%d.0.0.0/%d", uint8(p<<(8-p.length())), p.length())
}

// A region is a match: a prefix of each address, written as "01*/1*", or everything.
type region int

const (
	// everything is the empty match. Unlike "*/*" it also covers rules that are not for IPv4.
	everything region = 0
	// outside stands for any match that no controller here sends, such as a placeholder's.
	outside region = prefixes*prefixes + 1
)

func regionOf(source, destination prefix) region {
	return region((source-1)*prefixes + destination)
}

func (r region) packets() packets { return space.packets[r] }

func (r region) String() string { return space.names[r] }

func (r region) covers(other region) bool {
	return r == everything || (other != everything && other.packets().without(r.packets()).empty())
}

var space = newSpace()

type packetSpace struct {
	packets [outside + 1]packets
	names   [outside + 1]string
	matches [outside]flow.Match
	regions map[flow.Match]region
	single  [256]flow.Match // each packet's own
}

func newSpace() *packetSpace {
	s := &packetSpace{regions: map[flow.Match]region{{}: everything}}
	s.packets[everything], s.names[everything], s.names[outside] = allPackets, "any", "outside"
	for source := prefix(1); source <= prefixes; source++ {
		for destination := prefix(1); destination <= prefixes; destination++ {
			r := regionOf(source, destination)
			s.names[r] = source.String() + "/" + destination.String()
			s.matches[r] = must.Get(flow.ParseMatch("ip,nw_src=" + source.address() + ",nw_dst=" + destination.address()))
			s.regions[s.matches[r]] = r
			for packet := range s.single {
				if source.has(packet/16) && destination.has(packet%16) {
					s.packets[r].add(packet)
				}
			}
			if source >= 16 && destination >= 16 {
				s.single[16*(source-16)+destination-16] = s.matches[r]
			}
		}
	}
	return s
}

// locate returns the region and the packets of any match.
func (s *packetSpace) locate(m *flow.Match) (region, packets) {
	r, known := s.regions[*m]
	if known {
		return r, s.packets[r]
	}
	var taken packets
	if needsOtherFields(m) {
		return outside, taken
	}
	for packet := range s.single {
		if m.Covers(&s.single[packet]) {
			taken.add(packet)
		}
	}
	return outside, taken
}

// needsOtherFields reports whether a match looks beyond the Ethernet type and the five-tuple.
func needsOtherFields(m *flow.Match) bool {
	for word := range m.Words() {
		if word.Key > 1 {
			return true
		}
	}
	return false
}

// An action is one of the few lists of actions that the controller sends.
type action int

const (
	drop action = iota
	output1
	output2
	output3
	output4
	group1
	group2
	clause1
	clause2
	badPort  // refused, though it looks like any output
	badQueue // refused
	otherAction
)

var actionNames = strings.Fields(`drop output:1 output:2 output:3 output:4 group:1 group:2
	conjunction(1,1/2) conjunction(1,2/2) output:99 set_queue:99,output:1 other`)

func (a action) String() string { return actionNames[a] }

// port returns the port that a rule with this action outputs to, or zero.
func (a action) port() int {
	if a >= output1 && a <= output4 {
		return int(a-output1) + 1
	}
	return 0
}

// group returns the group that the action needs, or zero.
func (a action) group() int {
	if a == group1 || a == group2 {
		return int(a-group1) + 1
	}
	return 0
}

func (a action) isClause() bool { return a == clause1 || a == clause2 }

const (
	noError     ofp.ErrorCode = 0
	badOutPort  ofp.ErrorCode = 2<<16 + 4
	badQueueID  ofp.ErrorCode = 2<<16 + 8
	badPriority ofp.ErrorCode = 5<<16 + 9
	badBundleID ofp.ErrorCode = 17<<16 + 2
	bundleInUse ofp.ErrorCode = 17<<16 + 3
)

// refusal returns the error that the switch has for the action whatever it holds.
func (a action) refusal() ofp.ErrorCode {
	switch a {
	case badPort:
		return badOutPort
	case badQueue:
		return badQueueID
	}
	return noError
}

// wireActions has each action as it comes from the wire, and actionsByText leads back.
var wireActions, actionsByText = func() (wire [otherAction]flow.Actions, byText map[string]action) {
	byText = map[string]action{}
	for a := range otherAction {
		mod := flow.Mod{Rule: flow.Rule{Actions: must.Get(flow.ParseActions(a.String()))}}
		message := must.Get((&ofp.Encoder{Version: ofp.V13}).AppendFlowMod(nil, 0, &mod))
		wire[a] = must.Get(new(ofp.Decoder).FlowMod(message)).Actions
		byText[wire[a].String()] = a
	}
	return wire, byText
}()

func actionOf(actions flow.Actions) action {
	a, known := actionsByText[actions.String()]
	if !known {
		return otherAction
	}
	return a
}

// A verdict is the rule that a packet meets in one table, less its priority, which tailor may choose.
type verdict struct {
	cookie uint32
	region int16
	action int8
	table  uint8
}

const (
	noRule = -1
	// anyCookie is for an entry whose counters a modify has reset. That is how tailor folds a delete and
	// an add: the overwriting add comes next, and until then the new actions go with the old cookie.
	anyCookie = 1 << 31
)

// is reports whether the switch's verdict v stands for the oracle's.
func (v verdict) is(direct verdict) bool {
	if v.cookie == anyCookie {
		v.cookie = direct.cookie
	}
	return v == direct
}

func miss(table int) verdict { return verdict{region: noRule, table: uint8(table)} }

func (v verdict) String() string {
	if v.region == noRule {
		return fmt.Sprintf("no rule in table %d", v.table)
	}
	return fmt.Sprintf("table=%d match=%v do=%v cookie=%d", v.table, region(v.region), action(v.action), v.cookie)
}

// A meeting says that some packets meet a rule, after so many of the controller's events.
type meeting struct {
	verdict
	packets packets
	event   int
}
