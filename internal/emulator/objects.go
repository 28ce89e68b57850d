package emulator

import (
	"maps"
	"strconv"

	"tailor/flow"
	"tailor/internal/openflow/ofp"
)

// An object is a group or a meter, by the action that uses it. The switch knows
// only that it exists.
type object struct {
	action string
	id     uint32
}

type objects map[object]bool

// change carries out a group-mod or a meter-mod.
func (all objects) change(m ofp.Message) error {
	g, err := ofp.ParseGroupMod(m)
	o, command, every, exists, unknown := object{"group", g.ID}, g.Command, ofp.AllGroups, ofp.GroupExists, ofp.UnknownGroup
	if m.Type() == ofp.TypeMeterMod {
		var mm ofp.MeterMod
		mm, err = ofp.ParseMeterMod(m)
		o, command, every, exists, unknown = object{"meter", mm.ID}, mm.Command, ofp.AllMeters, ofp.MeterExists, ofp.UnknownMeter
	}
	switch {
	case err != nil:
		return err
	case command == ofp.CommandDelete:
		maps.DeleteFunc(all, func(p object, _ bool) bool {
			selected := o.id == every || o.id == p.id
			return selected && p.action == o.action
		})
	case command == ofp.CommandAdd && all[o]:
		return ofp.Error{Code: exists}
	case command != ofp.CommandAdd && !all[o]:
		return ofp.Error{Code: unknown}
	default:
		all[o] = true
	}
	return nil
}

// check refuses a mod that refers to what the switch does not have.
func (all objects) check(m *flow.Mod) error {
	for name, arg := range m.Actions.All() {
		if name != "group" && name != "meter" {
			continue
		}
		if id, err := strconv.ParseUint(arg, 10, 32); err == nil && all[object{name, uint32(id)}] {
			continue
		}
		if name == "group" {
			return ofp.Error{Code: ofp.BadOutGroup}
		}
		return ofp.Error{Code: ofp.InvalidMeter}
	}
	if m.Buffer.Set {
		return ofp.Error{Code: ofp.BufferUnknown}
	}
	return nil
}
