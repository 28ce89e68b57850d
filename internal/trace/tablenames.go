package trace

import (
	"errors"
	"fmt"
	"iter"
	"regexp"
	"strconv"
	"strings"

	"tailor/flow"
)

// tableNames turns the names that "ovs-ofctl --names" prints into numbers.
type tableNames struct {
	numbers map[string]uint8
	used    [flow.AllTables + 1]bool // numbers that the trace has mentioned
	last    int                      // the table of the last rule that needed no inference
}

// A tableRef is a place where a line gives a table's name or number.
type tableRef struct {
	start, end int
	own        bool // the rule's own table, as against one in its actions
	jump       bool // the target of a goto_table, which cannot be table 0
}

// tableRefs yields, from left to right, the tables in table=T, goto_table:T and
// resubmit(PORT,T). The first form also covers the ct and learn actions.
func tableRefs(line string) iter.Seq[tableRef] {
	return func(yield func(tableRef) bool) {
		// Both words have a "b", which is rare enough to search for.
		letter, actions := byte('b'), -1
		if strings.IndexByte(line, 'B') >= 0 && strings.IndexByte(line, 'b') < 0 {
			letter = 'B'
		}
		for at := 0; ; {
			i := strings.IndexByte(line[at:], letter)
			if i < 0 {
				return
			}
			b := at + i
			at = b + 1
			var ref tableRef
			switch {
			case b >= 7 && hasPrefixFold(line[b-7:], "goto_table:"):
				ref = tableRef{start: b + len("ble:"), jump: true}
			case b >= 2 && hasPrefixFold(line[b-2:], "table=") && (b == 2 || !isWordByte(line[b-3])):
				if actions < 0 {
					actions = indexActions(line)
				}
				ref = tableRef{start: b + len("ble="), own: b < actions}
			case b >= 4 && hasPrefixFold(line[b-4:], "resubmit("):
				if ref.start = endOfName(line, b+len("bmit(")) + 1; ref.start > len(line) || line[ref.start-1] != ',' {
					continue
				}
			default:
				continue
			}
			ref.end = endOfName(line, ref.start)
			if at = ref.end; ref.end > ref.start && !yield(ref) {
				return
			}
		}
	}
}

// indexActions returns where the actions of a line start, or its length.
func indexActions(line string) int {
	if i := max(strings.Index(line, "actions"), strings.Index(line, "ACTIONS")); i >= 0 {
		return i
	}
	return len(line)
}

// endOfName returns the end of the word or quoted name at line[start:].
func endOfName(line string, start int) int {
	end := start
	if strings.HasPrefix(line[start:], `"`) {
		return min(start+2+strings.IndexByte(line[start+1:], '"'), len(line))
	}
	for end < len(line) && isWordByte(line[end]) {
		end++
	}
	return end
}

// table returns the number that ref stands for, or else its name.
func (n *tableNames) table(line string, ref tableRef) (number int, name string) {
	text := line[ref.start:ref.end]
	if text[0] >= '0' && text[0] <= '9' {
		number, _ := strconv.ParseUint(text, 0, 8) // the flow parser reports a bad one
		return int(number), ""
	}
	name = strings.Trim(text, `"`)
	if number, ok := n.numbers[name]; ok {
		return int(number), name
	}
	return -1, name
}

// resolve returns line with numbers for the names that are known, and reports
// whether any is not.
func (n *tableNames) resolve(line string) (resolved string, unnamed bool) {
	var b []byte
	copied := 0
	for ref := range tableRefs(line) {
		number, name := n.table(line, ref)
		if number < 0 {
			unnamed = true
			continue
		}
		n.used[number] = true
		if name != "" {
			b = strconv.AppendInt(append(b, line[copied:ref.start]...), int64(number), 10)
			copied = ref.end
		}
	}
	if b == nil {
		return line, unnamed
	}
	return string(append(b, line[copied:]...)), unnamed
}

var tableHeading = regexp.MustCompile(`(?i)^tables? (\d+)(?:\.\.\.\d+)?(?: \("(.*)"\))?:`)

// learn reports whether line is a heading of dump-table-features, such as
// `table 1 ("acl"):`, and takes the name from it.
func (n *tableNames) learn(line string) bool {
	if !hasPrefixFold(line, "table ") && !hasPrefixFold(line, "tables ") {
		return false
	}
	m := tableHeading.FindStringSubmatch(line)
	if m == nil {
		return false
	}
	if number, err := strconv.ParseUint(m[1], 10, 8); err == nil && m[2] != "" {
		n.define(m[2], int(number))
	}
	return true
}

func (n *tableNames) define(name string, number int) {
	if n.numbers == nil {
		n.numbers = map[string]uint8{}
	}
	n.numbers[name], n.used[number] = uint8(number), true
}

// infer numbers the names that remain in a dump, and lists its choices. A dump
// runs through the tables in order, so each takes the first number after the
// table before it that nothing else mentions. Packets then pass through the
// same rules as on the switch. Tables without rules come last.
func (n *tableNames) infer(dump []numberedLine) (choices string, err error) {
	var ordered, empty []tableUse
	jumpedTo := map[string]bool{}
	previous := n.last
	for _, l := range dump {
		own := tableUse{number: 0} // a dump without statistics leaves out table=0
		for ref := range tableRefs(l.text) {
			number, name := n.table(l.text, ref)
			if ref.own {
				own = tableUse{name, number}
			} else if number < 0 {
				empty = append(empty, tableUse{name, number})
				jumpedTo[name] = jumpedTo[name] || ref.jump
			}
		}
		if strings.Contains(strings.ToLower(l.text), "actions") {
			ordered = append(ordered, own)
			n.used[0] = n.used[0] || own.number == 0
		}
	}
	var chosen []string
	for i, t := range append(ordered, empty...) {
		if number, ok := n.numbers[t.name]; ok {
			t.number = int(number)
		} else if t.number < 0 {
			if t.number = previous; jumpedTo[t.name] || i >= len(ordered) {
				t.number = max(previous, 1)
			}
			if t.number = n.freeFrom(t.number); t.number < 0 {
				return "", errors.New("the dump names more tables than there are numbers for; dump it with --no-names")
			}
			n.define(t.name, t.number)
			chosen = append(chosen, fmt.Sprintf("%.40q is %d", t.name, t.number))
		}
		if i < len(ordered) {
			previous = t.number
		}
	}
	return strings.Join(chosen, ", "), nil
}

// A tableUse is a table that a dump mentions. Its number is -1 if it is unknown.
type tableUse struct {
	name   string
	number int
}

// freeFrom returns the first unused number from start on, or -1.
func (n *tableNames) freeFrom(start int) int {
	for number := start; number < flow.AllTables-1; number++ {
		if !n.used[number] {
			return number
		}
	}
	return -1
}
