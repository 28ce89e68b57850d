package trace

import (
	"fmt"
	"strconv"
	"strings"

	"tailor/flow"
	"tailor/internal/textfile"
)

// fieldList matches a rule of ClassBench-ng's OpenFlow sets: fields, and no priority or actions.
var fieldList = textfile.Pattern(`^(?:(?:in_port|eth_type|dl_\w+|nw_\w+|tp_\w+) *= *[\w.:/ ]+(?:, *|$))+$`)

// beginsFieldLists needs a space after a comma, to tell such a set from flow text whose actions were forgotten.
func beginsFieldLists(head string) bool {
	spaced := false
	for line := range strings.Lines(head) {
		isWhole := strings.HasSuffix(line, "\n") || !spaced
		line = uncomment(textfile.Visible(line))
		if line != "" && isWhole && !fieldList().MatchString(line) {
			return false
		}
		spaced = spaced || strings.Contains(line, ", ")
	}
	return spaced
}

// A fieldFilter is a rule of such a set, as the matches that it expands to.
type fieldFilter []flow.Match

func (f fieldFilter) expand(matches []flow.Match) []flow.Match { return append(matches, f...) }

// parseFieldList reads one rule. The generator draws each field on its own, so
// prerequisites may be missing; note says which were supplied.
func parseFieldList(line string) (f fieldFilter, note string, err error) {
	if !fieldList().MatchString(line) {
		return nil, "", fmt.Errorf(`a rule of ClassBench-ng is a list of fields, as in "eth_type=0x800, nw_dst=10.0.0.0/8"`)
	}
	variants := []string{""}
	has := func(prefix string) bool { return strings.Contains(line, prefix) }
	if (has("nw_") || has("tp_")) && !has("eth_type") && !has("dl_type") {
		variants, note = []string{"ip,"}, "fields of IP without an Ethernet type are read as IPv4's"
	}
	if has("tp_") && !has("nw_proto") {
		variants, note = combine(variants, []string{"nw_proto=6", "nw_proto=17", "nw_proto=132"}), "ports under any protocol are read as those of TCP, UDP and SCTP"
	}
	for item := range strings.SplitSeq(strings.ReplaceAll(line, " ", ""), ",") {
		choices, err := fieldChoices(item)
		if err != nil {
			return nil, "", err
		}
		if len(variants)*len(choices) > maxVariants {
			return nil, "", fmt.Errorf("the rule repeats a range of ports")
		}
		variants = combine(variants, choices)
	}
	for _, text := range variants {
		m, err := flow.ParseMod(text + "actions=drop")
		if err != nil {
			return nil, "", err
		}
		f = append(f, m.Match)
	}
	return f, note, nil
}

// maxVariants is three protocols, with two ranges of the most prefixes.
const maxVariants = 3 * 30 * 30

// fieldChoices returns a field as it is, or the prefixes of a range of ports.
func fieldChoices(item string) (choices []string, err error) {
	name, value, _ := strings.Cut(item, "=")
	from, to, isRange := strings.Cut(value, ":")
	if !isRange || !strings.HasPrefix(name, "tp_") {
		return []string{item}, nil
	}
	low, errLow := strconv.ParseUint(from, 10, 16)
	high, errHigh := strconv.ParseUint(to, 10, 16)
	if errLow != nil || errHigh != nil || low > high {
		return nil, fmt.Errorf("%.40q is not a range of ports", value)
	}
	for _, p := range (span{uint32(low), uint32(high)}).prefixes() {
		choices = append(choices, fmt.Sprintf("%s=%d/%#x", name, p.value, p.mask))
	}
	return choices, nil
}

func combine(starts, items []string) (all []string) {
	for _, start := range starts {
		for _, item := range items {
			all = append(all, start+item+",")
		}
	}
	return all
}
