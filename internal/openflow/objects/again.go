package objects

import (
	"bytes"
	"slices"

	"tailor/internal/openflow/ofp"
)

// This file is about a controller that adds an object again. It does so when it
// has seen the switch restart, and does not know that the object was restored.

// Keys returns the objects that m names, and reports whether it is an add,
// which a switch refuses if one of them exists.
func Keys(m ofp.Message) (keys []Key, adds bool) {
	if g, err := ofp.ParseGroupMod(m); err == nil {
		return []Key{{ofp.TypeGroupMod, g.ID}}, g.Command == ofp.CommandAdd
	}
	if meter, err := ofp.ParseMeterMod(m); err == nil {
		return []Key{{ofp.TypeMeterMod, meter.ID}}, meter.Command == ofp.CommandAdd
	}
	mod, err := ofp.ParseTLVTableMod(m)
	if err != nil {
		return nil, false
	}
	for _, mapping := range mod.Maps {
		keys = append(keys, Key{ofp.TypeTLVTableMod, uint32(mapping.Index)})
	}
	return keys, mod.Command == ofp.TLVAdd
}

// Exists reports whether a reply refuses an add because its object is there.
func Exists(reply ofp.Message) bool {
	e, err := ofp.ParseError(reply)
	return err == nil && (e.Code == ofp.GroupExists || e.Code == ofp.MeterExists || e.Flow().Code == "nicira/tlv_already_mapped")
}

// Repeats reports whether m only adds objects that exist just as it describes them.
func (s *Set) Repeats(m ofp.Message) bool {
	keys, adds := Keys(m)
	if !adds || len(keys) == 0 || !s.Has(keys[0]) {
		return false
	}
	switch id := keys[0].ID; keys[0].Kind {
	case ofp.TypeGroupMod:
		g, err := ofp.ParseGroup(m)
		return err == nil && sameGroup(g, s.groups[id].Group)
	case ofp.TypeMeterMod:
		return bytes.Equal(m.Body(), s.meters[id].Body())
	default:
		mod, _ := ofp.ParseTLVTableMod(m)
		return !slices.ContainsFunc(mod.Maps, func(mapping ofp.TLVMap) bool { return !s.maps(mapping) })
	}
}

func (s *Set) maps(mapping ofp.TLVMap) bool {
	o, ok := s.options[uint32(mapping.Index)]
	return ok && o.TLVMap == mapping
}

func sameGroup(a, b ofp.Group) bool {
	return a.Type == b.Type && bytes.Equal(a.Properties, b.Properties) && slices.EqualFunc(a.Buckets, b.Buckets, sameBucket)
}

func sameBucket(a, b ofp.Bucket) bool {
	sameWatch := a.WatchPort == b.WatchPort && a.WatchGroup == b.WatchGroup
	sameActions := a.Actions10 == b.Actions10 && bytes.Equal(a.Actions, b.Actions)
	return a.ID == b.ID && a.Weight == b.Weight && sameWatch && sameActions && bytes.Equal(a.Properties, b.Properties)
}

// Overwrite returns the messages that do, on a switch with these objects, what
// the add m does on a switch without those that it names. They have m's version
// and transaction id. If nothing is in m's way, the result is m alone.
//
// A group or meter is modified, so that the rules that use it stay. A tunnel
// option that is mapped otherwise is unmapped first, which a switch refuses
// while a rule uses it.
func (s *Set) Overwrite(m ofp.Message) []ofp.Message {
	keys, adds := Keys(m)
	switch {
	case adds && m.Type() == ofp.TypeTLVTableMod:
		return s.overwriteOptions(m)
	case adds && s.Has(keys[0]):
		return []ofp.Message{ofp.WithCommand(m, ofp.CommandModify)}
	default:
		return []ofp.Message{m}
	}
}

func (s *Set) overwriteOptions(m ofp.Message) []ofp.Message {
	add, _ := ofp.ParseTLVTableMod(m)
	wanted := len(add.Maps)
	add.Maps = slices.DeleteFunc(add.Maps, s.maps)
	unmap := ofp.TLVTableMod{Command: ofp.TLVDelete}
	for _, o := range s.options {
		inTheWay := func(mapping ofp.TLVMap) bool {
			sameOption := mapping.Class == o.Class && mapping.Type == o.Type
			return sameOption || mapping.Index == o.Index
		}
		if slices.ContainsFunc(add.Maps, inTheWay) {
			unmap.Maps = append(unmap.Maps, o.TLVMap)
		}
	}
	if len(add.Maps) < wanted {
		m = add.Encode(m.Version(), m.XID())
	}
	if len(unmap.Maps) == 0 {
		return []ofp.Message{m}
	}
	slices.SortFunc(unmap.Maps, func(a, b ofp.TLVMap) int { return int(a.Index) - int(b.Index) })
	return []ofp.Message{unmap.Encode(m.Version(), m.XID()), m}
}
