package workload

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"math/bits"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"

	"tailor/flow"
)

// MaxRules is the size of the largest rule set that Generate makes.
const MaxRules = 1_000_000

var generators = map[string]func(rng *rand.Rand, n int) ([]*flow.Rule, error){
	"acl":      accessList.generate,
	"firewall": firewall.generate,
	"route":    routes,
}

// Generators lists the kinds of rule set that Generate knows.
func Generators() []string { return slices.Sorted(maps.Keys(generators)) }

// Generate returns n rules with distinct matches, highest priority first.
// The same arguments give the same rules.
func Generate(kind string, n int, seed uint64) ([]*flow.Rule, error) {
	generate, ok := generators[kind]
	if !ok {
		return nil, fmt.Errorf("no generator is called %q; choose from %s", kind, strings.Join(Generators(), ", "))
	}
	if n < 1 || n > MaxRules {
		return nil, fmt.Errorf("cannot generate %d rules; ask for 1 to %d", n, MaxRules)
	}
	return generate(rand.New(rand.NewPCG(seed, 1)), n)
}

// odds gives values their relative frequencies.
type odds[T any] []struct {
	value  T
	weight int
}

func (o odds[T]) draw(rng *rand.Rand) T {
	total := 0
	for _, choice := range o {
		total += choice.weight
	}
	i := 0
	for left := rng.IntN(total); left >= o[i].weight; i++ {
		left -= o[i].weight
	}
	return o[i].value
}

// A portClass is a way of matching a transport port.
type portClass int

const (
	anyPort   portClass = iota
	service             // one port
	portBlock           // an aligned range
	ephemeral           // 1024 and above, which takes six entries
)

// A shape describes a family of five-tuple policies.
type shape struct {
	srcLen, dstLen   odds[int]
	protocol         odds[string]
	srcPort, dstPort odds[portClass]
}

var (
	// An access list names hosts and services; few of its lines are wide.
	accessList = shape{
		srcLen:   odds[int]{{32, 50}, {30, 8}, {28, 8}, {24, 20}, {22, 6}, {16, 5}, {8, 1}, {0, 2}},
		dstLen:   odds[int]{{32, 50}, {30, 8}, {28, 6}, {24, 16}, {22, 5}, {16, 7}, {8, 3}, {0, 5}},
		protocol: odds[string]{{"tcp", 75}, {"udp", 12}, {"icmp", 4}, {"ip", 9}},
		srcPort:  odds[portClass]{{anyPort, 1}},
		dstPort:  odds[portClass]{{service, 60}, {anyPort, 27}, {portBlock, 10}, {ephemeral, 3}},
	}
	// A firewall leaves one side open in most lines, so that they cross each other.
	firewall = shape{
		srcLen:   odds[int]{{32, 35}, {28, 8}, {24, 12}, {16, 5}, {0, 40}},
		dstLen:   odds[int]{{32, 50}, {28, 10}, {24, 15}, {16, 5}, {0, 20}},
		protocol: odds[string]{{"tcp", 55}, {"udp", 30}, {"icmp", 7}, {"ip", 8}},
		srcPort:  odds[portClass]{{anyPort, 75}, {service, 15}, {ephemeral, 10}},
		dstPort:  odds[portClass]{{service, 65}, {anyPort, 20}, {portBlock, 5}, {ephemeral, 10}},
	}
	wellKnown = []int{80, 443, 53, 22, 25, 123, 161, 389, 445, 514, 993, 1433, 1521, 3306, 3389, 5060, 8080}
)

// generate draws lines of policy until they fill n entries. As in a policy that people
// wrote, narrow lines tend to come first, and the entries of a line share its priority.
func (s shape) generate(rng *rand.Rand, n int) ([]*flow.Rule, error) {
	var lines []line
	net, seen := newNetwork(rng, n), make(map[flow.Match]bool, n)
	for len(seen) < n {
		l, actions := line{}, randomActions(rng)
		for _, text := range s.draw(rng, net) {
			m, err := flow.ParseMatch(text)
			if err != nil {
				return nil, err
			}
			if len(seen) < n && !seen[m] {
				seen[m] = true
				l.rules = append(l.rules, &flow.Rule{Match: m, Actions: actions})
			}
		}
		if l.rules != nil {
			l.rank = float64(fixedBits(l.rules[0].Match)) + 4*rng.NormFloat64()
			lines = append(lines, l)
		}
	}
	slices.SortStableFunc(lines, func(a, b line) int { return cmp.Compare(b.rank, a.rank) })
	return prioritize(lines)
}

// A line of policy is its entries, which do not overlap each other.
type line struct {
	rules []*flow.Rule
	rank  float64
}

// prioritize gives each line a priority above the next. Where lines are too many for
// that, a few neighbours that do not overlap share one.
func prioritize(lines []line) ([]*flow.Rule, error) {
	share := 1
	if len(lines) > math.MaxUint16 {
		share = len(lines) / (1 << 14)
	}
	var rules []*flow.Rule
	priority, first, sharing := 0, 0, share // rules[first:] have the priority, from sharing lines
	for _, l := range slices.Backward(lines) {
		if sharing == share || anyOverlap(l.rules, rules[first:]) {
			priority, first, sharing = priority+1, len(rules), 0
		}
		if priority > math.MaxUint16 {
			return nil, errTooDeep
		}
		for _, r := range l.rules {
			r.Priority = uint16(priority)
		}
		rules, sharing = append(rules, l.rules...), sharing+1
	}
	slices.Reverse(rules)
	return rules, nil
}

func anyOverlap(a, b []*flow.Rule) bool {
	return slices.ContainsFunc(a, func(x *flow.Rule) bool {
		return slices.ContainsFunc(b, func(y *flow.Rule) bool { return x.Match.Overlaps(&y.Match) })
	})
}

// draw returns the matches of one line of policy.
func (s shape) draw(rng *rand.Rand, net network) []string {
	protocol := s.protocol.draw(rng)
	srcLen, dstLen := s.srcLen.draw(rng), s.dstLen.draw(rng)
	if srcLen+dstLen == 0 { // a line that names no address is rarer than chance has it
		dstLen = s.dstLen.draw(rng)
	}
	head := fmt.Sprintf("%s,nw_src=%v,nw_dst=%v", protocol, prefix(net.host(rng), srcLen), prefix(net.host(rng), dstLen))
	if protocol != "tcp" && protocol != "udp" {
		return []string{head}
	}
	var matches []string
	srcs, dsts := s.srcPort.draw(rng).draw(rng, "tp_src"), s.dstPort.draw(rng).draw(rng, "tp_dst")
	for _, src := range srcs {
		for _, dst := range dsts {
			matches = append(matches, head+src+dst)
		}
	}
	return matches
}

// draw returns the disjoint terms that together match a port of this class.
func (c portClass) draw(rng *rand.Rand, field string) []string {
	term := func(port, freeBits int) string {
		mask := math.MaxUint16 >> freeBits << freeBits
		return fmt.Sprintf(",%s=%#x/%#x", field, port&mask, mask)
	}
	switch c {
	case service:
		if rng.IntN(3) == 0 {
			return []string{term(1024+rng.IntN(9000), 0)}
		}
		return []string{term(wellKnown[rng.IntN(len(wellKnown))], 0)}
	case portBlock:
		return []string{term(1024+rng.IntN(9000), 2+rng.IntN(7))}
	case ephemeral:
		var terms []string
		for bit := 10; bit < 16; bit++ {
			terms = append(terms, term(1<<bit, bit))
		}
		return terms
	default:
		return []string{""}
	}
}

// A network is a set of /16 sites. Hosts cluster in their first few subnets, so that
// prefixes of different lengths nest.
type network []uint32

func newNetwork(rng *rand.Rand, rules int) network {
	sites := make(network, 2+int(math.Sqrt(float64(rules))/6))
	for i := range sites {
		sites[i] = (1+rng.Uint32N(12))*10<<24 | rng.Uint32N(256)<<16
	}
	return sites
}

func (n network) host(rng *rand.Rand) uint32 {
	return n[rng.IntN(len(n))] | rng.Uint32N(uint32(2*len(n)))%256<<8 | (1 + rng.Uint32N(62))
}

func prefix(addr uint32, length int) netip.Prefix {
	ip := netip.AddrFrom4([4]byte{byte(addr >> 24), byte(addr >> 16), byte(addr >> 8), byte(addr)})
	return netip.PrefixFrom(ip, length).Masked()
}

// routeLen follows the Internet's routing table in outline: over half are /24.
var routeLen = odds[int]{{24, 560}, {23, 100}, {22, 120}, {21, 55}, {20, 55}, {19, 40}, {18, 22}, {17, 14}, {16, 26}, {14, 5}, {12, 2}, {8, 1}}

// routes makes a forwarding table, in which a rule's priority is its prefix length.
// Half of the prefixes lie near an earlier one, and so often inside or around it.
func routes(rng *rand.Rand, n int) ([]*flow.Rule, error) {
	rules, addrs := make([]*flow.Rule, 0, n), make([]uint32, 0, n)
	seen := make(map[netip.Prefix]bool, n)
	for len(rules) < n {
		addr := 1<<24 + rng.Uint32N(223<<24)
		if len(addrs) > 0 && rng.IntN(2) == 0 {
			addr = addrs[rng.IntN(len(addrs))] ^ rng.Uint32N(1<<13)
		}
		p := prefix(addr, routeLen.draw(rng))
		if seen[p] {
			continue
		}
		m, err := flow.ParseMatch("ip,nw_dst=" + p.String())
		if err != nil {
			return nil, err
		}
		seen[p], addrs = true, append(addrs, addr)
		rules = append(rules, &flow.Rule{Match: m, Priority: uint16(p.Bits()), Actions: randomActions(rng)})
	}
	sortByPriority(rules)
	return rules, nil
}

func fixedBits(m flow.Match) int {
	n := 0
	for w := range m.Words() {
		n += bits.OnesCount64(w.Mask)
	}
	return n
}
