package objects

import (
	"slices"
	"strconv"

	"tailor/flow"
	"tailor/internal/openflow/ofp"
)

// Deletes reports whether m deletes groups or meters, and with them the rules that use them.
func Deletes(m ofp.Message) bool {
	_, ok := deletionIn(m)
	return ok
}

// Orphans returns the rules that a message removes by deleting their group or meter.
func Orphans(t *flow.Table, m ofp.Message) (rules []*flow.Rule) {
	d, ok := deletionIn(m)
	if !ok {
		return nil
	}
	for r := range t.All() {
		if d.removes(r) {
			rules = append(rules, r)
		}
	}
	return rules
}

// A deletion names the groups or meters that go, by the action that uses them.
type deletion struct {
	action string
	id     uint32
	all    bool
}

func deletionIn(m ofp.Message) (d deletion, ok bool) {
	switch kind(m) {
	case ofp.TypeGroupMod:
		g, err := ofp.ParseGroupMod(m)
		return deletion{"group", g.ID, g.ID == ofp.AllGroups}, err == nil && g.Command == ofp.CommandDelete
	case ofp.TypeMeterMod:
		meter, err := ofp.ParseMeterMod(m)
		return deletion{"meter", meter.ID, meter.ID == ofp.AllMeters}, err == nil && meter.Command == ofp.CommandDelete
	}
	return d, false
}

func (d deletion) removes(r *flow.Rule) bool {
	for name, arg := range r.Actions.All() {
		if name != d.action {
			continue
		}
		id, err := strconv.ParseUint(arg, 0, 32)
		if err == nil && (d.all || id == uint64(d.id)) {
			return true
		}
	}
	return false
}

// Wipes reports whether m deletes all groups or all meters.
func Wipes(m ofp.Message) bool {
	d, ok := deletionIn(m)
	return ok && d.all
}

// AddsGroupOrMeter reports whether m does.
func AddsGroupOrMeter(m ofp.Message) bool {
	_, adds := Keys(m)
	return adds && kind(m) != ofp.TypeTLVTableMod
}

// Deletion returns the message that deletes one group or meter.
func Deletion(k Key, v ofp.Version) ofp.Message {
	if k.Kind == ofp.TypeGroupMod {
		return ofp.GroupMod{Command: ofp.CommandDelete, ID: k.ID}.Encode(v, 0)
	}
	return ofp.MeterMod{Command: ofp.CommandDelete, ID: k.ID}.Encode(v, 0)
}

// Lacks reports whether a rule uses a group or a meter that is not in the set.
func (s *Set) Lacks(r *flow.Rule) bool {
	for name, arg := range r.Actions.All() {
		kind, usesObject := map[string]ofp.Type{"group": ofp.TypeGroupMod, "meter": ofp.TypeMeterMod}[name]
		id, err := strconv.ParseUint(arg, 0, 32)
		if usesObject && err == nil && !s.Has(Key{kind, uint32(id)}) {
			return true
		}
	}
	return false
}

// LacksFor reports whether m makes a group that uses another which is not in the set.
func (s *Set) LacksFor(m ofp.Message) bool {
	g, _ := ofp.ParseGroup(m)
	for _, bucket := range g.Buckets {
		for _, id := range bucket.Groups() {
			if !s.Has(Key{ofp.TypeGroupMod, id}) {
				return true
			}
		}
	}
	return false
}

// Chained reports whether k is a group that another uses.
func (s *Set) Chained(k Key) bool {
	for _, g := range s.groups {
		for _, bucket := range g.Buckets {
			if k.Kind == ofp.TypeGroupMod && slices.Contains(bucket.Groups(), k.ID) {
				return true
			}
		}
	}
	return false
}
