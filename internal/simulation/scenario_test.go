package simulation

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"tailor/flow"
)

// A scenario is all that happens in one run. As text it has a line for tailor's
// options, one for the switch, and one for each step. "#" starts a comment.
type scenario struct {
	options  options
	hardware hardware
	steps    []step
}

// options are those of tailor serve.
type options struct {
	exclusive, renumber, mergeBarriers bool
	batch, capacity                    int
	driver, order                      int // places in drivers and orders
}

var (
	drivers = []string{"open-vswitch", "shift", "groups", "holes", "group-holes"}
	orders  = []string{"any", "ascending", "descending"}
)

func (o options) ownsSwitch() bool { return o.exclusive || o.renumber }

// hardware is what the switch is really like, whatever tailor is told.
type hardware struct {
	limit    int // the most rules in a table, or zero
	reorders int // if not zero, seeds the order of the steps between two barriers

	maxPriority    int  // if not zero, higher ones are refused
	looseDelete    bool // a strict delete is run as a non-strict one
	noPlaceholders bool // matches outside the packet space are refused
}

// A verb is the kind of a step.
type verb int

const (
	// The controller's messages. They are published together at the next step of another kind.
	add verb = iota
	modify
	modifyStrict
	deleteAll
	deleteStrict
	barrier
	bundle // the mods that follow go in a bundle, which any other step commits
	commit
	addGroup
	deleteGroup
	packetOut
	describe // a request that touches no rule
	flowStats
	aggregateStats
	tableStats

	send       // only publishes
	pause      // ms pass
	await      // time passes until every event has its outcome
	traffic    // awaits, and runs the packets of a match through a table
	lag        // from now on, results are stored n messages late
	checkpoint // one is due
	cut        // the link will fail after n more instructions
	kill       // the process will die after n more instructions
	restart    // tailor stops in good order, and starts with other options ms later
	reboot     // the switch loses everything
	release    // tailor release
)

var verbNames = strings.Fields(`add modify modify-strict delete delete-strict barrier bundle commit add-group delete-group
	packet-out describe flow-stats aggregate-stats table-stats send pause await traffic lag checkpoint cut kill restart reboot release`)

func (v verb) isMod() bool { return v <= deleteStrict }

// A step is one line of a scenario.
type step struct {
	verb verb
	mod
	n, ms   int
	options *options // of a restart
}

// A mod has the fields of a flow-mod. Requests and traffic use its table and match.
type mod struct {
	table, priority     int
	match               region
	action              action
	cookie, cookieMask  int
	hard, idle, outPort int

	sendFlowRemoved, checkOverlap, resetCounts bool
}

func (m *mod) flags() (flags flow.Flags) {
	if m.sendFlowRemoved {
		flags |= flow.SendFlowRemoved
	}
	if m.checkOverlap {
		flags |= flow.CheckOverlap
	}
	if m.resetCounts {
		flags |= flow.ResetCounts
	}
	return flags
}

func (m *mod) timed() bool { return m.hard != 0 || m.idle != 0 }

// A field is one word of a line: a flag, a number, or one of some names. Zero is left out.
type field struct {
	name   string
	flag   *bool
	number *int
	names  []string
}

func (o *options) fields() []field {
	return []field{
		{name: "exclusive", flag: &o.exclusive}, {name: "renumber", flag: &o.renumber}, {name: "merge-barriers", flag: &o.mergeBarriers},
		{name: "batch", number: &o.batch}, {name: "capacity", number: &o.capacity},
		{name: "driver", number: &o.driver, names: drivers}, {name: "order", number: &o.order, names: orders},
	}
}

func (h *hardware) fields() []field {
	return []field{
		{name: "limit", number: &h.limit}, {name: "reorders", number: &h.reorders}, {name: "max-priority", number: &h.maxPriority},
		{name: "loose-delete", flag: &h.looseDelete}, {name: "no-placeholders", flag: &h.noPlaceholders},
	}
}

func (s *step) fields() []field {
	if s.verb == restart {
		return append(s.options.fields(), field{name: "ms", number: &s.ms})
	}
	return []field{
		{name: "table", number: &s.table}, {name: "priority", number: &s.priority},
		{name: "match", number: (*int)(&s.match), names: space.names[:outside]},
		{name: "do", number: (*int)(&s.action), names: actionNames[:otherAction]},
		{name: "cookie", number: &s.cookie}, {name: "cookie-mask", number: &s.cookieMask}, {name: "out-port", number: &s.outPort},
		{name: "hard", number: &s.hard}, {name: "idle", number: &s.idle},
		{name: "send-flow-rem", flag: &s.sendFlowRemoved}, {name: "check-overlap", flag: &s.checkOverlap}, {name: "reset-counts", flag: &s.resetCounts},
		{name: "n", number: &s.n}, {name: "ms", number: &s.ms},
	}
}

func formatLine(first string, fields []field) string {
	words := []string{first}
	for _, f := range fields {
		switch {
		case f.isZero():
		case f.flag != nil:
			words = append(words, f.name)
		case f.names != nil:
			words = append(words, f.name+"="+f.names[*f.number])
		default:
			words = append(words, f.name+"="+strconv.Itoa(*f.number))
		}
	}
	return strings.Join(words, " ")
}

func (f field) isZero() bool {
	if f.flag != nil {
		return !*f.flag
	}
	return *f.number == 0
}

func (s step) String() string { return formatLine(verbNames[s.verb], s.fields()) }

func (sc *scenario) String() string {
	lines := []string{formatLine("tailor", sc.options.fields()), formatLine("switch", sc.hardware.fields())}
	for _, s := range sc.steps {
		lines = append(lines, s.String())
	}
	return strings.Join(lines, "\n") + "\n"
}

func parseScenario(text string) (*scenario, error) {
	sc := new(scenario)
	for i, line := range strings.Split(text, "\n") {
		line, _, _ = strings.Cut(line, "#")
		if err := sc.parseLine(strings.Fields(line)); err != nil {
			return nil, fmt.Errorf("line %d: %w", i+1, err)
		}
	}
	return sc, nil
}

func (sc *scenario) parseLine(words []string) error {
	switch {
	case len(words) == 0:
		return nil
	case words[0] == "tailor":
		return parseFields(words[1:], sc.options.fields())
	case words[0] == "switch":
		return parseFields(words[1:], sc.hardware.fields())
	case !slices.Contains(verbNames, words[0]):
		return fmt.Errorf("unknown step %q", words[0])
	}
	s := step{verb: verb(slices.Index(verbNames, words[0]))}
	if s.verb == restart {
		s.options = new(options)
	}
	err := parseFields(words[1:], s.fields())
	sc.steps = append(sc.steps, s)
	return err
}

func parseFields(words []string, fields []field) error {
	for _, word := range words {
		name, value, _ := strings.Cut(word, "=")
		i := slices.IndexFunc(fields, func(f field) bool { return f.name == name })
		if i < 0 || !fields[i].set(value) {
			return fmt.Errorf("cannot read %q", word)
		}
	}
	return nil
}

func (f field) set(value string) (ok bool) {
	switch {
	case f.flag != nil:
		*f.flag = true
		return value == ""
	case f.names != nil:
		*f.number = slices.Index(f.names, value)
		return *f.number >= 0
	}
	n, err := strconv.ParseUint(value, 10, 31)
	*f.number = int(n)
	return err == nil
}

func (sc *scenario) clone() *scenario {
	c := *sc
	c.steps = slices.Clone(sc.steps)
	for i, s := range c.steps {
		if s.options != nil {
			c.steps[i].options = new(*s.options)
		}
	}
	return &c
}

// tables returns those that the scenario adds rules to.
func (sc *scenario) tables() (tables []int) {
	for i := range sc.steps {
		if s := &sc.steps[i]; s.verb == add && !slices.Contains(tables, s.table) {
			tables = append(tables, s.table)
		}
	}
	return tables
}
