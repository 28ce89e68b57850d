package ofp

import "slices"

// The commands of group-mods and meter-mods.
const (
	CommandAdd uint16 = iota
	CommandModify
	CommandDelete
)

// The commands that only group-mods have.
const (
	CommandInsertBucket uint16 = 3
	CommandRemoveBucket uint16 = 5
	CommandAddOrModify  uint16 = 0x8000 // Open vSwitch's
)

// The ids with which a delete names every group or meter.
const (
	AllGroups uint32 = 0xfffffffc
	AllMeters uint32 = 0xffffffff
)

// GroupMod is the head of a group-mod. Deleting a group deletes the rules that use it.
type GroupMod struct {
	Command uint16
	Type    uint8
	ID      uint32
}

// ParseGroupMod decodes the head of a group-mod.
func ParseGroupMod(m Message) (GroupMod, error) {
	c := open(m, TypeGroupMod, TypeGroupMod)
	g := GroupMod{Command: c.u16(), Type: c.u8()}
	c.skip(1)
	g.ID = c.u32()
	return g, c.err
}

// Encode builds a group-mod without buckets.
func (g GroupMod) Encode(v Version, xid uint32) Message {
	return Group{GroupMod: g, Position: AllBuckets}.Encode(v, xid)
}

// MeterMod is the head of a meter-mod. Deleting a meter deletes the rules that use it.
type MeterMod struct {
	Command uint16
	Flags   uint16
	ID      uint32
}

// ParseMeterMod decodes the head of a meter-mod.
func ParseMeterMod(m Message) (MeterMod, error) {
	c := open(m, TypeMeterMod, TypeMeterMod)
	mm := MeterMod{c.u16(), c.u16(), c.u32()}
	return mm, c.err
}

// Encode builds a meter-mod without bands.
func (mm MeterMod) Encode(v Version, xid uint32) Message {
	return finish(build(v, TypeMeterMod, xid).u16(mm.Command).u16(mm.Flags).u32(mm.ID))
}

// WithCommand returns a copy of a group-mod, meter-mod or TLV-table mod that has another command.
func WithCommand(m Message, command uint16) Message {
	m = slices.Clone(m)
	be.PutUint16(m.Body(), command)
	return m
}
