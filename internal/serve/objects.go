package serve

import (
	"bytes"
	"encoding/binary"
	"slices"

	"tailor/internal/openflow/ofp"
)

// objects are a switch's groups and meters, each as the message that creates
// it, oldest first. Rules refer to them, so a switch that comes back empty
// needs them before its table.
type objects []object

type object struct {
	kind ofp.Type
	id   uint32
	add  ofp.Message
}

// parseObject reads a group-mod or meter-mod that adds, modifies or deletes.
func parseObject(m ofp.Message) (o object, command uint16, ok bool) {
	if m == nil {
		return o, 0, false // a fence with no message behind it
	}
	if g, err := ofp.ParseGroupMod(m); err == nil {
		return object{ofp.TypeGroupMod, g.ID, m}, g.Command, g.Command <= ofp.CommandDelete
	}
	mm, err := ofp.ParseMeterMod(m)
	return object{ofp.TypeMeterMod, mm.ID, m}, mm.Command, err == nil && mm.Command <= ofp.CommandDelete
}

// note takes account of a message that the switch has accepted.
func (all *objects) note(m ofp.Message) {
	o, command, ok := parseObject(m)
	if !ok {
		return
	}
	every := o.kind == ofp.TypeGroupMod && o.id == ofp.AllGroups || o.kind == ofp.TypeMeterMod && o.id == ofp.AllMeters
	named := func(p object) bool { return p.kind == o.kind && (every || p.id == o.id) }
	if command == ofp.CommandDelete {
		*all = slices.DeleteFunc(*all, named)
		return
	}
	o.add = bytes.Clone(m)
	binary.BigEndian.PutUint16(o.add[ofp.HeaderLen:], ofp.CommandAdd)
	if i := slices.IndexFunc(*all, named); i >= 0 {
		(*all)[i] = o
	} else {
		*all = append(*all, o)
	}
}

func (all objects) messages() []ofp.Message {
	messages := make([]ofp.Message, len(all))
	for i, o := range all {
		messages[i] = o.add
	}
	return messages
}

// has reports whether the object that m is about exists.
func (all objects) has(m ofp.Message) bool {
	o, _, ok := parseObject(m)
	return ok && slices.ContainsFunc(all, func(p object) bool { return p.kind == o.kind && p.id == o.id })
}
