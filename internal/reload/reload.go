// Package reload recognises a reload in a controller's messages: a wipe, and the rules that come back after it.
// It also works out what becomes of groups and meters. Package reconcile does that for the rules.
//
// The package does no I/O and reads no clock.
package reload

import (
	"slices"

	"tailor/flow"
	"tailor/internal/openflow/event"
	"tailor/internal/openflow/objects"
)

// Begins reports whether an event wipes rules, groups or meters, and so may begin a reload.
func Begins(e *event.Event) bool {
	if e.Kind == event.Mod {
		return e.Mod.Command == flow.Delete
	}
	return e.Kind == event.Message && objects.Wipes(e.Raw)
}

// Takes reports whether an event can be part of a reload.
func Takes(e *event.Event) bool {
	switch e.Kind {
	case event.Mod:
		return !e.Mod.Buffer.Set
	case event.Message:
		return objects.Deletes(e.Raw) || objects.AddsGroupOrMeter(e.Raw)
	}
	return false
}

// manyRules is how many a delete must remove to be wide, whatever its match.
const manyRules = 16

var (
	// places are the fields by which a controller names a whole list of rules, such as one port's.
	places = fields("in_port", "in_port_oxm", "vlan_tci", "metadata", "eth_type")
	hosts  = fields("eth_src", "eth_dst", "ip_src", "ip_dst", "ipv6_src", "ipv6_dst", "arp_spa", "arp_tpa")
)

func fields(names ...string) (all []*flow.Field) {
	for _, name := range names {
		all = append(all, flow.FieldByName(name))
	}
	return all
}

// Wide reports whether a delete that removes so many rules wipes a policy, which is then likely to come again.
func Wide(m *flow.Mod, removed int) bool {
	onlyPlaces := !m.Filtered()
	for f := range m.Match.Fields() {
		_, mask := m.Match.Get(f)
		if isExact := !slices.ContainsFunc(mask, func(b byte) bool { return b != 0xff }); isExact && slices.Contains(hosts, f) {
			return false
		}
		onlyPlaces = onlyPlaces && slices.Contains(places, f)
	}
	return removed >= manyRules || (removed > 0 && onlyPlaces)
}

// Awaited has the rules that were wiped and are not back. A rule is back when one with its match is added
// to its table, at any priority. The zero Awaited is empty.
type Awaited struct{ missing map[flow.Key]int }

func place(r *flow.Rule) flow.Key { return flow.Key{Match: r.Match, Table: r.Table} }

// Wipe notes the rules that one delete removes. It may name some again that are missing already.
func (a *Awaited) Wipe(removed []flow.Change) {
	if a.missing == nil {
		a.missing = make(map[flow.Key]int, len(removed))
	}
	for i := 0; i < len(removed) && len(a.missing) > 0; i++ {
		delete(a.missing, place(removed[i].Old))
	}
	for _, c := range removed {
		a.missing[place(c.Old)]++
	}
}

// Return notes an add, and reports whether it brings a rule back.
func (a *Awaited) Return(r *flow.Rule) bool {
	n := a.missing[place(r)]
	switch {
	case n == 1:
		delete(a.missing, place(r))
	case n > 1:
		a.missing[place(r)]--
	}
	return n > 0
}

// Len returns the number of matches whose rules are not all back.
func (a *Awaited) Len() int { return len(a.missing) }
