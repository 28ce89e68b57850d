package oftest

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"

	"tailor/internal/openflow/ofp"
)

// Objects is how many groups, meters and tunnel options [RandomObjectMod] chooses among.
// Groups and meters count from 1, and tunnel options from 0.
const Objects = 3

// RandomObjectMod returns a group-mod, meter-mod or TLV-table mod with any
// command that version v has. A switch may well refuse it.
func RandomObjectMod(r *rand.Rand, v ofp.Version) ofp.Message {
	switch n := r.IntN(6); {
	case n == 0:
		return randomTLVTableMod(r, v)
	case n == 1 && v >= ofp.V13:
		return randomMeterMod(r, v)
	default:
		return randomGroupMod(r, v)
	}
}

// Pick returns one of the choices.
func Pick[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

func randomTLVTableMod(r *rand.Rand, v ofp.Version) ofp.Message {
	mod := ofp.TLVTableMod{Command: Pick(r, ofp.TLVAdd, ofp.TLVAdd, ofp.TLVAdd, ofp.TLVAdd, ofp.TLVDelete, ofp.TLVClear)}
	if mod.Command == ofp.TLVClear {
		return mod.Encode(v, 0)
	}
	for _, i := range r.Perm(Objects)[:1+r.IntN(2)] {
		mod.Maps = append(mod.Maps, ofp.TLVMap{Class: 0x102, Type: uint8(0x80 + i + r.IntN(2)), Length: Pick[uint8](r, 4, 4, 8), Index: uint16(i)})
	}
	return mod.Encode(v, 0)
}

func randomMeterMod(r *rand.Rand, v ofp.Version) ofp.Message {
	const packetsPerSecond, dropBand = 2, 1
	mod := ofp.MeterMod{Command: Pick(r, ofp.CommandAdd, ofp.CommandAdd, ofp.CommandAdd, ofp.CommandModify, ofp.CommandDelete), ID: 1 + r.Uint32N(Objects)}
	if mod.Command == ofp.CommandDelete {
		mod.ID = Pick(r, mod.ID, mod.ID, ofp.AllMeters)
		return mod.Encode(v, 0)
	}
	mod.Flags = packetsPerSecond
	band := make([]byte, 16)
	binary.BigEndian.PutUint32(band, dropBand<<16|uint32(len(band)))
	binary.BigEndian.PutUint32(band[4:], 100000*(1+r.Uint32N(3)))
	return ofp.New(v, ofp.TypeMeterMod, 0, append(mod.Encode(v, 0).Body(), band...))
}

func randomGroupMod(r *rand.Rand, v ofp.Version) ofp.Message {
	const all, indirect, fastFailover = 0, 2, 3
	commands := []uint16{ofp.CommandAdd, ofp.CommandAdd, ofp.CommandAdd, ofp.CommandModify, ofp.CommandAddOrModify, ofp.CommandDelete}
	if v == ofp.V10 || v == ofp.V15 {
		commands = append(commands, ofp.CommandInsertBucket, ofp.CommandInsertBucket, ofp.CommandRemoveBucket)
	}
	g := ofp.Group{Position: ofp.AllBuckets}
	g.Command, g.Type, g.ID = Pick(r, commands...), Pick(r, all, all, ofp.GroupSelect, indirect, fastFailover), 1+r.Uint32N(Objects)
	buckets, firstID := r.IntN(3), r.Uint32N(3)
	switch g.Command {
	case ofp.CommandDelete:
		g.Type, g.ID, buckets = all, Pick(r, g.ID, g.ID, g.ID, ofp.AllGroups), 0
	case ofp.CommandRemoveBucket:
		g.Type, g.Position, buckets = all, Pick(r, ofp.FirstBucket, ofp.LastBucket, ofp.AllBuckets, 0, 1, 2), 0
	case ofp.CommandInsertBucket:
		g.Type, g.Position, firstID = Pick(r, all, ofp.GroupSelect), Pick(r, ofp.FirstBucket, ofp.LastBucket, 0, 1, 2), r.Uint32N(20)
	}
	if g.Type == indirect {
		buckets = 1
	}
	for i := range uint32(buckets) {
		b := ofp.Bucket{ID: firstID + i, WatchPort: ofp.PortAny, WatchGroup: ofp.PortAny, Actions: ofp.Output(v, 2+r.Uint32N(3))}
		if g.ID < Objects && v != ofp.V10 && r.IntN(3) == 0 { // only to a later group, so that there is no loop
			b.Actions = binary.BigEndian.AppendUint32([]byte{0, 22, 0, 8}, g.ID+1)
		}
		switch g.Type {
		case ofp.GroupSelect:
			b.Weight = uint16(r.IntN(3))
		case fastFailover:
			b.WatchPort = 1 + r.Uint32N(3)
		}
		g.Buckets = append(g.Buckets, b)
	}
	return g.Encode(v, 0)
}

// ClearObjects returns the messages that delete every group, meter and tunnel option.
func ClearObjects(v ofp.Version) []ofp.Message {
	return []ofp.Message{
		ofp.GroupMod{Command: ofp.CommandDelete, ID: ofp.AllGroups}.Encode(v, 0),
		ofp.MeterMod{Command: ofp.CommandDelete, ID: ofp.AllMeters}.Encode(v, 0),
		ofp.TLVTableMod{Command: ofp.TLVClear}.Encode(v, 0),
	}
}

// Objects returns Open vSwitch's description of each group, meter and tunnel
// option, in hexadecimal and sorted. The version must be 1.3 or later.
func (c *Controller) Objects() []string {
	c.tb.Helper()
	const tlvTableRequest, tlvReplyHead, tlvMapLen = "\x00\x00\x23\x20\x00\x00\x00\x19", 24, 8
	var everyGroup []byte
	if c.Version() >= ofp.V15 {
		everyGroup = binary.BigEndian.AppendUint64(nil, uint64(ofp.AllGroups)<<32)
	}
	var all []string
	for _, m := range c.Sync(
		ofp.MultipartRequest(c.Version(), 1, ofp.MultipartGroupDesc, everyGroup),
		ofp.MultipartRequest(c.Version(), 2, ofp.MultipartMeterConfig, binary.BigEndian.AppendUint64(nil, uint64(ofp.AllMeters)<<32)),
		ofp.New(c.Version(), ofp.TypeExperimenter, 3, []byte(tlvTableRequest)),
	) {
		if m.Type() == ofp.TypeExperimenter {
			for mapping := range slices.Chunk(m.Body()[tlvReplyHead:], tlvMapLen) {
				all = append(all, fmt.Sprintf("option %x", mapping))
			}
			continue
		}
		page, err := ofp.ParseMultipart(m)
		if err != nil {
			c.tb.Fatalf("the switch does not list its objects: %v", Code(m))
		}
		kind := map[ofp.MultipartKind]string{ofp.MultipartGroupDesc: "group", ofp.MultipartMeterConfig: "meter"}[page.Kind]
		for rest := page.Body; len(rest) > 0; rest = rest[binary.BigEndian.Uint16(rest):] {
			all = append(all, fmt.Sprintf("%s %x", kind, rest[2:binary.BigEndian.Uint16(rest)]))
		}
	}
	slices.Sort(all)
	return all
}
