package objects

import (
	"encoding/binary"
	"maps"

	"tailor/internal/openflow/ofp"
)

// A Listing has the groups, or the meters, that a switch says it holds.
type Listing struct {
	Kind ofp.Type // of the message that makes them

	ids     map[uint32]bool
	ended   bool
	damaged bool
}

// Query returns the request for the listing. OpenFlow has both kinds from version 1.3.
func (l *Listing) Query(v ofp.Version) ofp.Message {
	all := func(id uint32) []byte { return binary.BigEndian.AppendUint64(nil, uint64(id)<<32) }
	switch {
	case l.Kind == ofp.TypeMeterMod:
		return ofp.MultipartRequest(v, 0, ofp.MultipartMeterConfig, all(ofp.AllMeters))
	case v >= ofp.V15:
		return ofp.MultipartRequest(v, 0, ofp.MultipartGroupDesc, all(ofp.AllGroups))
	default:
		return ofp.MultipartRequest(v, 0, ofp.MultipartGroupDesc, nil)
	}
}

// Read takes one reply to the query.
func (l *Listing) Read(reply ofp.Message) {
	const headLen, idAt = 8, 4 // every entry starts with its length
	page, err := ofp.ParseMultipart(reply)
	if err != nil {
		l.damaged = true
		return
	}
	if l.ids == nil {
		l.ids = map[uint32]bool{}
	}
	rest := page.Body
	for len(rest) >= headLen {
		length := int(binary.BigEndian.Uint16(rest))
		if length < headLen || length > len(rest) {
			break
		}
		l.ids[binary.BigEndian.Uint32(rest[idAt:])] = true
		rest = rest[length:]
	}
	l.ended, l.damaged = !page.More, l.damaged || len(rest) > 0
}

// Complete reports whether the switch has answered in full.
func (l *Listing) Complete() bool { return l.ended && !l.damaged }

// Len returns the number of objects listed.
func (l *Listing) Len() int { return len(l.ids) }

// Count returns the number of groups, or of meters.
func (s *Set) Count(kind ofp.Type) int {
	if kind == ofp.TypeMeterMod {
		return len(s.meters)
	}
	return len(s.groups)
}

// Retain forgets the objects that a complete listing lacks, and reports whether there were any.
func (s *Set) Retain(l *Listing) (lost bool) {
	before := s.Len()
	if l.Kind == ofp.TypeMeterMod {
		maps.DeleteFunc(s.meters, func(id uint32, _ ofp.Message) bool { return !l.ids[id] })
	} else {
		maps.DeleteFunc(s.groups, func(id uint32, _ group) bool { return !l.ids[id] })
	}
	return s.Len() < before
}
