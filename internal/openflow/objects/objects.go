// Package objects follows what rules refer to on a switch: its groups, its
// meters and its map of tunnel options. A switch that comes back empty needs
// them before its rules. The package does no I/O.
package objects

import (
	"bytes"
	"fmt"
	"maps"
	"slices"

	"tailor/internal/openflow/ofp"
)

// A Key names an object.
type Key struct {
	Kind ofp.Type // of the message that makes it
	ID   uint32   // for a tunnel option, the number of its tun_metadata field
}

func (k Key) String() string {
	switch k.Kind {
	case ofp.TypeGroupMod:
		return fmt.Sprintf("group %d", k.ID)
	case ofp.TypeMeterMod:
		return fmt.Sprintf("meter %d", k.ID)
	default:
		return fmt.Sprintf("tun_metadata%d", k.ID)
	}
}

// A Set is the objects of one switch. The zero Set is empty and ready.
type Set struct {
	options map[uint32]option
	meters  map[uint32]ofp.Message // each as an add
	groups  map[uint32]group
}

// An option is a tunnel option, with the version in which it was mapped.
type option struct {
	ofp.TLVMap
	version ofp.Version
}

// Load returns the set that a list from [Set.Messages] describes.
func Load(messages []ofp.Message) *Set {
	s := new(Set)
	for _, m := range messages {
		s.Note(m)
	}
	return s
}

// Clone returns a set that changes independently of s.
func (s *Set) Clone() *Set {
	return &Set{maps.Clone(s.options), maps.Clone(s.meters), maps.Clone(s.groups)}
}

// Len returns the number of objects.
func (s *Set) Len() int { return len(s.options) + len(s.meters) + len(s.groups) }

// Has reports whether an object exists.
func (s *Set) Has(k Key) (ok bool) {
	switch k.Kind {
	case ofp.TypeGroupMod:
		_, ok = s.groups[k.ID]
	case ofp.TypeMeterMod:
		_, ok = s.meters[k.ID]
	case ofp.TypeTLVTableMod:
		_, ok = s.options[k.ID]
	}
	return ok
}

// Note takes account of a message that the switch has accepted. It ignores nil
// and all that is not a group-mod, meter-mod or TLV-table mod, and keeps no
// reference to m.
func (s *Set) Note(m ofp.Message) {
	if s.groups == nil {
		*s = Set{map[uint32]option{}, map[uint32]ofp.Message{}, map[uint32]group{}}
	}
	switch kind(m) {
	case ofp.TypeGroupMod:
		s.noteGroup(bytes.Clone(m))
	case ofp.TypeMeterMod:
		s.noteMeter(m)
	case ofp.TypeTLVTableMod:
		s.noteOptions(m)
	}
}

func kind(m ofp.Message) ofp.Type {
	if len(m) < ofp.HeaderLen {
		return ofp.TypeUnknown
	}
	return m.Type()
}

func (s *Set) noteMeter(m ofp.Message) {
	meter, err := ofp.ParseMeterMod(m)
	switch {
	case err != nil:
	case meter.Command == ofp.CommandAdd, meter.Command == ofp.CommandModify:
		s.meters[meter.ID] = ofp.WithCommand(m, ofp.CommandAdd)
	case meter.Command == ofp.CommandDelete && meter.ID == ofp.AllMeters:
		clear(s.meters)
	case meter.Command == ofp.CommandDelete:
		delete(s.meters, meter.ID)
	}
}

func (s *Set) noteOptions(m ofp.Message) {
	mod, err := ofp.ParseTLVTableMod(m)
	if err != nil {
		return
	}
	if mod.Command == ofp.TLVClear {
		clear(s.options)
	}
	for _, mapping := range mod.Maps {
		switch mod.Command {
		case ofp.TLVAdd:
			s.options[uint32(mapping.Index)] = option{mapping, m.Version()}
		case ofp.TLVDelete:
			delete(s.options, uint32(mapping.Index))
		}
	}
}

// Messages returns what gives an empty switch these objects: tunnel options,
// then meters, then groups, each group after those that it uses. Every message
// is about one object, so one that is refused costs no other.
//
// A message has the version in which the controller made its object, and must
// go on a connection of that version. Callers must not change the messages.
func (s *Set) Messages() []ofp.Message {
	var messages []ofp.Message
	for _, id := range slices.Sorted(maps.Keys(s.options)) {
		o := s.options[id]
		messages = append(messages, ofp.TLVTableMod{Command: ofp.TLVAdd, Maps: []ofp.TLVMap{o.TLVMap}}.Encode(o.version, 0))
	}
	for _, id := range slices.Sorted(maps.Keys(s.meters)) {
		messages = append(messages, s.meters[id])
	}
	for _, g := range s.groupsInOrder() {
		messages = append(messages, g.messages()...)
	}
	return messages
}
