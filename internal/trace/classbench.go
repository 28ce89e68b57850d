package trace

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"

	"tailor/flow"
	"tailor/internal/textfile"
)

// maxFilterRules bounds a ClassBench set, with its ranges expanded.
const maxFilterRules = 1 << 23

// classBenchPorts is how many output ports the filters are dealt among. A
// filter has no action, and this way its neighbours have different ones.
const classBenchPorts = 48

// beginsClassBench looks past a title, so that its error says what is expected.
func beginsClassBench(head string) bool {
	line := firstLine(head)
	return (strings.HasPrefix(line, "@") && !mention().MatchString(line)) || (indexActions(line) == len(line) && (filterColumns().MatchString(line) || laterFilter().MatchString(head)))
}

// mention matches the start of a note that addresses someone.
var mention = textfile.Pattern(`^@[\pL][\w.-]*[:,]?(?: |$)`)

var laterFilter = textfile.Pattern(`(?m)^@[\da-fA-F.:]+/\d+\s`)

// A numberedFilter is a line of a set.
type numberedFilter struct {
	expander
	line int
}

type expander interface {
	// expand appends disjoint matches that together take just the filter's packets.
	expand([]flow.Match) []flow.Match
}

// classBench reads a ClassBench set as adds, from the highest priority down.
// Priorities depend on the number of filters, so it reads them all first.
type classBench struct {
	*Reader
	parse   func(line string) (f expander, note string, err error)
	filters []numberedFilter
	rules   int // how many they expand to
	warned  map[string]bool

	next    int   // the filter to emit
	levels  []int // of the rules still to emit, if there are too many filters to number
	actions [classBenchPorts]flow.Actions
	matches []flow.Match
}

func readClassBench(r *Reader, text *bufio.Reader) step {
	return readFilters(r, text, func(line string) (expander, string, error) {
		f, err := parseFilter(line)
		return &f, f.reading(), err
	})
}

func readFieldLists(r *Reader, text *bufio.Reader) step {
	r.told = true
	return readFilters(r, text, func(line string) (expander, string, error) { return parseFieldList(line) })
}

func readFilters(r *Reader, text *bufio.Reader, parse func(string) (expander, string, error)) step {
	c := &classBench{Reader: r, parse: parse, warned: map[string]bool{}}
	read := eachLine(text, c.line)
	var current step
	current = func() error {
		if err := read(); !errors.Is(err, io.EOF) {
			return err
		}
		current = c.emitFilter
		return c.prepare()
	}
	return func() error { return current() }
}

func (c *classBench) line(line string, number int) error {
	line = uncomment(line)
	if line == "" {
		return nil
	}
	f, note, err := c.parse(line)
	if err != nil {
		c.emit(Event{Line: number}, err)
		return nil
	}
	if note != "" && !c.warned[note] {
		c.warned[note] = true
		c.warnf(number, "%s, here and in any later filter", note)
	}
	c.matches = f.expand(c.matches[:0])
	c.filters = append(c.filters, numberedFilter{f, number})
	c.rules += len(c.matches)
	if c.rules > maxFilterRules {
		return fmt.Errorf("the filters expand to more than the limit of %d rules", maxFilterRules)
	}
	return nil
}

func (c *classBench) prepare() (err error) {
	for i := range c.actions {
		if c.actions[i], err = flow.ParseActions("output:" + strconv.Itoa(i+1)); err != nil {
			return err
		}
	}
	if len(c.filters) <= math.MaxUint16 {
		return nil
	}
	all := make([]flow.Match, 0, c.rules)
	for _, f := range c.filters {
		all = f.expand(all)
	}
	c.levels = Levels(all)
	if top := slices.Max(c.levels); top > math.MaxUint16 {
		return fmt.Errorf("%d filters overlap in one chain, and OpenFlow has only %d priorities", top, math.MaxUint16)
	}
	return nil
}

// emitFilter emits the rules of one filter. They do not overlap, so they may share a priority.
func (c *classBench) emitFilter() error {
	if c.next == len(c.filters) {
		return io.EOF
	}
	f := &c.filters[c.next]
	rule := flow.Rule{Priority: uint16(len(c.filters) - c.next), Actions: c.actions[c.next%classBenchPorts]}
	c.next++
	c.matches = f.expand(c.matches[:0])
	for _, rule.Match = range c.matches {
		if c.levels != nil {
			rule.Priority, c.levels = uint16(c.levels[0]), c.levels[1:]
		}
		c.emit(Event{Mod: flow.Mod{Rule: rule}, Line: f.line}, nil)
	}
	return nil
}
