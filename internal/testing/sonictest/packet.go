package sonictest

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// A Packet has a value for each field, as a rule would write it.
type Packet = map[string]string

// Matches reports whether a rule takes an IP packet. A field that the packet lacks never matches.
func Matches(rule Hash, p Packet) bool {
	for field, want := range rule {
		if field != "PRIORITY" && !isAction(field) && !fieldMatches(field, want, p) {
			return false
		}
	}
	return true
}

func fieldMatches(field, want string, p Packet) bool {
	port, isRange := strings.CutSuffix(field, "_RANGE")
	switch have := p[port]; {
	case field == "IP_TYPE":
		return want == "ANY" || want == "IP" || want == map[string]string{"2048": "IPV4ANY", "34525": "IPV6ANY"}[p["ETHER_TYPE"]]
	case have == "":
		return false
	case isRange:
		low, high, _ := strings.Cut(want, "-")
		return atoi(low) <= atoi(have) && atoi(have) <= atoi(high)
	case strings.Contains(field, "C_IP") || strings.Contains(field, "T_IP"):
		return netip.MustParsePrefix(want).Contains(netip.MustParseAddr(have))
	case field == "TCP_FLAGS":
		value, mask := valueAndMask(want)
		return uint64(atoi(have))&mask == value&mask
	case field == "IN_PORTS":
		return slices.Contains(strings.Split(want, ","), have)
	default:
		return have == want
	}
}

func atoi(text string) int {
	n, _ := strconv.Atoi(text)
	return n
}

// Winners returns the content of each rule that a packet may meet, which is several if
// they share the highest priority, and "" if there is none.
func Winners(rules map[string]Hash, p Packet) []string {
	winners, best := []string{""}, -1
	for _, rule := range rules {
		if priority := Priority(rule); priority >= best && Matches(rule, p) {
			if priority > best {
				winners, best = nil, priority
			}
			winners = append(winners, Content(rule))
		}
	}
	return winners
}

// Content spells all of a rule but its priority.
func Content(rule Hash) string {
	var fields []string
	for field, value := range rule {
		if field != "PRIORITY" {
			fields = append(fields, fmt.Sprintf("%s=%s", field, value))
		}
	}
	slices.Sort(fields)
	return strings.Join(fields, " ")
}
