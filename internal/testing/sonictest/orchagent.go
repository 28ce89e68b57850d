// Package sonictest stands in for a SONiC switch: for orchagent and its chip, in memory or behind a
// private redis-server. It shares no code with the product, so that it can judge that.
package sonictest

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
)

// A Hash is an entry of CONFIG_DB.
type Hash = map[string]string

// An Orchagent carries rules from CONFIG_DB into a chip as SONiC's does. Its keys are TABLE|NAME.
type Orchagent struct {
	// ByPriority runs a batch as master does: the deletes from the lowest priority up, and then
	// the adds from the highest down. Otherwise it runs in the order of its keys, as releases do.
	ByPriority bool
	// Room is how many entries the chip holds in all its tables. Zero means any number.
	Room int
	// NoStatuses is for a release before 202205.
	NoStatuses bool
	// OnChange, if not nil, is called after each change of the chip.
	OnChange func()

	Types    map[string]string // of each table
	Chip     map[string]Hash
	Statuses map[string]string
	// Log has "create PRIORITY" or "remove" for each change of the chip.
	Log []string

	queue   map[string]Hash // nil for a delete
	waiting map[string]Hash // for room
	batch   []task
}

type task struct {
	key  string
	hash Hash
}

// NewOrchagent returns one with an empty chip, for tables of the given types.
func NewOrchagent(types map[string]string) *Orchagent {
	return &Orchagent{Types: types, Chip: map[string]Hash{}, Statuses: map[string]string{}, queue: map[string]Hash{}, waiting: map[string]Hash{}}
}

// Notice queues a rule that was written, or deleted if hash is nil.
func (o *Orchagent) Notice(key string, hash Hash) { o.queue[key] = hash }

// Step deals with one rule, and returns its key, or "" if there is nothing to do.
func (o *Orchagent) Step() (key string) {
	if len(o.batch) == 0 {
		o.takeBatch()
	}
	if len(o.batch) == 0 {
		return ""
	}
	t := o.batch[0]
	o.batch = o.batch[1:]
	o.run(t)
	return t.key
}

// Drain deals with all that is queued.
func (o *Orchagent) Drain() {
	for o.Step() != "" {
	}
}

func (o *Orchagent) full() bool { return o.Room > 0 && len(o.Chip) >= o.Room }

func (o *Orchagent) takeBatch() {
	if !o.full() {
		maps.Copy(o.waiting, o.queue)
		o.queue, o.waiting = o.waiting, map[string]Hash{}
	}
	for _, key := range slices.Sorted(maps.Keys(o.queue)) {
		o.batch = append(o.batch, task{key, o.queue[key]})
	}
	clear(o.queue)
	if o.ByPriority {
		const afterDeletes = 1 << 30
		turn := func(t task) int {
			if t.hash == nil {
				return Priority(o.Chip[t.key])
			}
			return afterDeletes - Priority(t.hash)
		}
		slices.SortStableFunc(o.batch, func(a, b task) int { return cmp.Compare(turn(a), turn(b)) })
	}
}

// Priority returns a rule's, or 0.
func Priority(rule Hash) int {
	n, _ := strconv.Atoi(rule["PRIORITY"])
	return n
}

func (o *Orchagent) run(t task) {
	table, _, _ := strings.Cut(t.key, "|")
	delete(o.waiting, t.key)
	hasAction := slices.ContainsFunc(slices.Collect(maps.Keys(t.hash)), isAction)
	switch kind := o.Types[table]; {
	case kind == "" || kind == "CTRLPLANE":
	case t.hash == nil:
		o.remove(t.key)
		delete(o.Statuses, t.key)
	case !hasAction:
	case !valid(kind, t.hash):
		o.report(t.key, "Inactive")
	default:
		o.remove(t.key)
		if o.full() {
			o.waiting[t.key] = t.hash
			o.report(t.key, "Pending creation")
			return
		}
		o.Chip[t.key] = t.hash
		o.changed(fmt.Sprint("create ", Priority(t.hash)))
		o.report(t.key, "Active")
	}
}

func (o *Orchagent) remove(key string) {
	if o.Chip[key] != nil {
		delete(o.Chip, key)
		o.changed("remove")
	}
}

func (o *Orchagent) changed(how string) {
	o.Log = append(o.Log, how)
	if o.OnChange != nil {
		o.OnChange()
	}
}

func (o *Orchagent) report(key, status string) {
	if !o.NoStatuses {
		o.Statuses[key] = status
	}
}

func isAction(field string) bool { return strings.HasSuffix(field, "_ACTION") }

var matches = strings.Fields(`SRC_IP DST_IP SRC_IPV6 DST_IPV6 ETHER_TYPE VLAN_ID IP_PROTOCOL NEXT_HEADER IP_TYPE TCP_FLAGS DSCP IN_PORTS IN_PORTS@
	L4_SRC_PORT L4_DST_PORT L4_SRC_PORT_RANGE L4_DST_PORT_RANGE ICMP_TYPE ICMP_CODE ICMPV6_TYPE ICMPV6_CODE INNER_SRC_MAC`)

// valid has the limits of the virtual switch.
func valid(kind string, rule Hash) bool {
	hasMatch := false
	for field, value := range rule {
		isMatch := slices.Contains(matches, field)
		hasMatch = hasMatch || isMatch
		flags, mask := valueAndMask(value)
		switch {
		case !isMatch && !isAction(field) && field != "PRIORITY",
			field == "PACKET_ACTION" && !slices.Contains([]string{"FORWARD", "DROP", "COPY"}, value),
			field == "TCP_FLAGS" && flags|mask > 0x3f,
			kind == "L3" && strings.HasSuffix(field, "_IPV6"),
			kind == "L3V6" && (strings.HasSuffix(field, "_IP") || field == "ETHER_TYPE"):
			return false
		}
	}
	return hasMatch && Priority(rule) >= 1 && Priority(rule) <= 16000
}

func valueAndMask(text string) (value, mask uint64) {
	valueText, maskText, _ := strings.Cut(text, "/")
	value, _ = strconv.ParseUint(valueText, 0, 8)
	mask, _ = strconv.ParseUint(cmp.Or(maskText, "0x3f"), 0, 8)
	return value, mask
}
