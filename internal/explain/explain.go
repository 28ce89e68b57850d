// Package explain follows one packet through a switch's tables, as Open vSwitch would.
package explain

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"tailor/flow"
	"tailor/internal/effects"
	"tailor/internal/reconcile"
)

// Open vSwitch gives a packet up at these limits too.
const (
	maxDepth   = 64
	maxLookups = 4096
)

// ErrLoop means that a packet does not come to an end.
var ErrLoop = errors.New("the packet goes round in a loop")

// A Hop is one lookup. Its record's Rule is nil if no rule has matched.
type Hop struct {
	Table uint8
	reconcile.Record
}

// Trace returns the lookups of a packet that enters table 0, in their order. Fields that the packet does not name are 0.
// It follows neither groups nor NAT, and a packet comes back from ct() as the start of a connection unless it has a ct_state.
func Trace(held []reconcile.Record, fields flow.Match) ([]Hop, error) {
	t := &tracer{tables: map[uint8][]reconcile.Record{}}
	for _, r := range held {
		t.tables[r.Rule.Table] = append(t.tables[r.Rule.Table], r)
	}
	for _, records := range t.tables {
		slices.SortStableFunc(records, func(a, b reconcile.Record) int {
			return cmp.Or(cmp.Compare(b.Rule.Priority, a.Rule.Priority), cmp.Compare(b.Priority, a.Priority))
		})
	}
	err := t.enter(0, &packet{fields}, packet{fields}, 0)
	return t.hops, err
}

type tracer struct {
	tables map[uint8][]reconcile.Record // highest first
	hops   []Hop
}

// enter looks seen up in a table, and runs its rule on p. The two differ only in a resubmit's port.
func (t *tracer) enter(table uint8, p *packet, seen packet, depth int) error {
	if depth > maxDepth || len(t.hops) >= maxLookups {
		return ErrLoop
	}
	record := lookUp(t.tables[table], seen)
	t.hops = append(t.hops, Hop{table, record})
	if record.Rule == nil {
		return nil
	}
	return t.run(record.Rule.Actions.String(), table, p, depth)
}

// lookUp returns the first rule that takes the packet, also by way of a conjunction.
func lookUp(records []reconcile.Record, p packet) reconcile.Record {
	type conjunction struct {
		id       uint64
		priority uint16
	}
	clauses := map[conjunction]uint64{}
	takes := p.matcher()
	for _, r := range records {
		if !takes(r.Rule) {
			continue
		}
		if !effects.Conjoins(r.Rule) {
			return r
		}
		for name, arg := range r.Rule.Actions.All() {
			var id, clause, of uint64
			if _, err := fmt.Sscanf(arg, "%v,%d/%d", &id, &clause, &of); name != "conjunction" || err != nil || clause == 0 {
				continue
			}
			c := conjunction{id, r.Rule.Priority}
			clauses[c] |= 1 << (clause - 1)
			if clauses[c] != 1<<of-1 {
				continue
			}
			joined := p
			joined.load(strconv.FormatUint(id, 10), "conj_id")
			takesJoined := joined.matcher()
			i := slices.IndexFunc(records, func(r reconcile.Record) bool { return takesJoined(r.Rule) && !effects.Conjoins(r.Rule) })
			if i >= 0 {
				return records[i]
			}
		}
	}
	return reconcile.Record{}
}

// run carries out the actions that bear on later lookups.
func (t *tracer) run(actions string, table uint8, p *packet, depth int) (err error) {
	for _, action := range split(actions) {
		name, arg := nameAndArgument(action)
		switch name {
		case "goto_table":
			err = t.enter(tableIn(arg, table), p, *p, depth) // tables only go up that way
		case "resubmit":
			err = t.resubmit(split(arg), table, p, depth)
		case "clone":
			err = t.run(arg, table, &packet{p.Match}, depth)
		case "ct":
			err = t.track(split(arg), table, *p, depth)
		default:
			p.rewrite(name, arg)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (t *tracer) resubmit(args []string, table uint8, p *packet, depth int) error {
	seen, next := *p, table
	if args[0] != "" && !strings.EqualFold(args[0], "in_port") {
		seen.set(args[0], "in_port_oxm")
	}
	if len(args) > 1 {
		next = tableIn(args[1], table)
	}
	if next <= table {
		depth++
	}
	return t.enter(next, p, seen, depth)
}

// track sends a copy of the packet through the connection tracker, and on to the table that ct() names.
func (t *tracer) track(args []string, table uint8, p packet, depth int) error {
	for _, arg := range args {
		next, names := strings.CutPrefix(arg, "table=")
		if !names {
			continue
		}
		if p.get(flow.FieldByName("ct_state")).Sign() == 0 {
			p.set("+trk+new", "ct_state")
		}
		return t.enter(tableIn(next, table), &p, p, depth+1)
	}
	return nil
}

// tableIn reads a table's number. Without one, an action means the table that it is in.
func tableIn(text string, current uint8) uint8 {
	n, err := strconv.ParseUint(text, 0, 8)
	if err != nil || n == flow.AllTables {
		return current
	}
	return uint8(n)
}

// split cuts a list at the commas that are outside brackets. It keeps empty items.
func split(list string) (items []string) {
	depth, start := 0, 0
	for i, c := range list {
		switch {
		case c == '(':
			depth++
		case c == ')':
			depth--
		case c == ',' && depth == 0:
			items, start = append(items, strings.TrimSpace(list[start:i])), i+1
		}
	}
	return append(items, strings.TrimSpace(list[start:]))
}

// nameAndArgument reads "name:argument" or "name(argument)".
func nameAndArgument(action string) (name, arg string) {
	i := strings.IndexAny(action, ":(=")
	if i < 0 {
		return strings.ToLower(action), ""
	}
	arg = action[i+1:]
	if action[i] == '(' {
		arg = strings.TrimSuffix(arg, ")")
	}
	return strings.ToLower(action[:i]), arg
}
