package trace

import (
	"errors"
	"fmt"
	"iter"
	"strconv"
	"strings"

	"tailor/flow"
	"tailor/internal/textfile"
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
		// Every line passes here. The words share a "b", which is quick to search for.
		actions := -1
		for at := 0; ; at++ {
			at = indexLetter(line, at, 'b')
			if at < 0 {
				return
			}
			var ref tableRef
			switch {
			case at >= 7 && hasPrefixFold(line[at-7:], "goto_table"):
				ref = tableRef{start: past(line, at+len("ble"), ':'), jump: true}
			case at >= 2 && hasPrefixFold(line[at-2:], "table") && (at == 2 || !isWordByte(line[at-3])):
				if actions < 0 {
					actions = indexActions(line)
				}
				ref = tableRef{start: past(line, at+len("ble"), '='), own: at < actions}
			case at >= 4 && hasPrefixFold(line[at-4:], "resubmit"):
				if port := past(line, at+len("bmit"), '('); port > 0 {
					ref.start = past(line, endOfName(line, port), ',')
				}
			}
			if ref.start == 0 {
				continue
			}
			ref.end = endOfName(line, ref.start)
			if ref.end > ref.start && !yield(ref) {
				return
			}
			at = ref.end - 1
		}
	}
}

// indexLetter returns the first place from start on of a letter in either case, or -1.
func indexLetter(line string, start int, lower byte) int {
	rest, found := line[start:], -1
	if i := strings.IndexByte(rest, lower); i >= 0 {
		rest, found = rest[:i], start+i
	}
	if i := strings.IndexByte(rest, lower&^0x20); i >= 0 {
		found = start + i
	}
	return found
}

// past returns the place after the byte c at line[at:] and any spaces around
// it, or 0 if c is not there.
func past(line string, at int, c byte) int {
	rest := strings.TrimLeft(line[at:], " \t")
	if rest == "" || rest[0] != c {
		return 0
	}
	return len(line) - len(strings.TrimLeft(rest[1:], " \t"))
}

// indexActions returns where the actions of a line start, or its length.
func indexActions(line string) int {
	for at := 0; ; at++ {
		at = indexLetter(line, at, 'a')
		if at < 0 {
			return len(line)
		}
		if hasPrefixFold(line[at:], "action") && past(line, at+len("action"), '=')+past(line, min(at+len("actions"), len(line)), '=') > 0 {
			return at
		}
	}
}

// endOfName returns the end of the name or number at line[start:]. Without quotes a
// name runs to a separator, or to a closing bracket that it has not opened.
func endOfName(line string, start int) int {
	if strings.HasPrefix(line[start:], `"`) {
		return endOfQuotes(line, start)
	}
	depth := 0
	for end := start; end < len(line); end++ {
		switch line[end] {
		case ',', ' ', '\t', ';', '"', '\'', '`':
			return end
		case '(', '[':
			depth++
		case ')', ']':
			depth--
		}
		if depth < 0 {
			return end
		}
	}
	return len(line)
}

// endOfQuotes returns the end of the string at line[start:], which is escaped as in JSON.
// A quote that is never closed is a string of its own.
func endOfQuotes(line string, start int) int {
	for end := start + 1; end < len(line); end++ {
		switch line[end] {
		case '\\':
			end++
		case '"':
			return end + 1
		}
	}
	return start + 1
}

// table returns the number that ref stands for, or else its name.
func (n *tableNames) table(line string, ref tableRef) (number int, name string) {
	text := line[ref.start:ref.end]
	if !beginsName(text[0]) {
		number, _ := strconv.ParseUint(text, 0, 8) // the flow parser reports a bad one
		return int(number), ""
	}
	name = text
	if unquoted, err := strconv.Unquote(text); err == nil {
		name = unquoted
	}
	if number, ok := n.numbers[name]; ok {
		return int(number), name
	}
	return -1, name
}

// beginsName reports whether a table's name may start with c. Open vSwitch quotes one that starts with a digit.
func beginsName(c byte) bool { return c == '"' || c >= 0x80 || (isWordByte(c) && c > '9') }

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

var tableHeading = textfile.Pattern(`(?i)^tables? (\d+)(?:\.\.\.\d+)?(?: \("(.*)"\))?:`)

// learn reports whether line is a heading of dump-table-features, such as
// `table 1 ("acl"):`, and takes the name from it.
func (n *tableNames) learn(line string) bool {
	if !hasPrefixFold(line, "table ") && !hasPrefixFold(line, "tables ") {
		return false
	}
	m := tableHeading().FindStringSubmatch(line)
	if m == nil {
		return false
	}
	if number, err := strconv.ParseUint(m[1], 10, 8); err == nil && m[2] != "" && len(n.numbers) <= flow.AllTables {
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
		if indexActions(l.text) < len(l.text) {
			ordered = append(ordered, own)
			n.used[0] = n.used[0] || own.number == 0
		}
	}
	var chosen []string
	for i, t := range append(ordered, empty...) {
		if number, ok := n.numbers[t.name]; ok {
			t.number = int(number)
		} else if t.number < 0 {
			t.number = previous
			if jumpedTo[t.name] || i >= len(ordered) {
				t.number = max(previous, 1)
			}
			t.number = n.freeFrom(t.number)
			if t.number < 0 {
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
