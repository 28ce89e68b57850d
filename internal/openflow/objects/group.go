package objects

import (
	"maps"
	"slices"

	"tailor/internal/openflow/ofp"
)

// indirect is the type of a group that has one bucket.
const indirect = 2

// A group is never changed in place, since clones of a Set share it.
type group struct {
	ofp.Group
	// add is the controller's own message as an add, or nil once buckets have been inserted or removed.
	add ofp.Message
	// version is that of the last message about the group.
	version ofp.Version
}

func (s *Set) noteGroup(m ofp.Message) {
	mod, err := ofp.ParseGroup(m)
	if err != nil {
		return
	}
	switch mod.Command {
	case ofp.CommandAdd, ofp.CommandModify, ofp.CommandAddOrModify:
		s.groups[mod.ID] = group{mod, ofp.WithCommand(m, ofp.CommandAdd), m.Version()}
	case ofp.CommandDelete:
		if mod.ID == ofp.AllGroups {
			clear(s.groups)
		}
		delete(s.groups, mod.ID)
	case ofp.CommandInsertBucket, ofp.CommandRemoveBucket:
		g, known := s.groups[mod.ID]
		if !known {
			return // another writer made it, and its other buckets are unknown
		}
		g.Buckets, g.add, g.version = edited(g.Buckets, mod), nil, m.Version()
		s.groups[mod.ID] = g
	}
}

// edited returns the buckets after an insert-bucket or a remove-bucket.
func edited(buckets []ofp.Bucket, mod ofp.Group) []ofp.Bucket {
	from, to := span(buckets, mod.Position)
	switch {
	case mod.Command == ofp.CommandRemoveBucket:
		return slices.Concat(buckets[:from], buckets[to:])
	case mod.Position == ofp.FirstBucket:
		return slices.Concat(mod.Buckets, buckets)
	default:
		return slices.Concat(buckets[:to], mod.Buckets, buckets[to:])
	}
}

// span returns the range of buckets that a position names.
func span(buckets []ofp.Bucket, position uint32) (from, to int) {
	n := len(buckets)
	switch position {
	case ofp.AllBuckets:
		return 0, n
	case ofp.FirstBucket:
		return 0, min(1, n)
	case ofp.LastBucket:
		return max(0, n-1), n
	}
	i := slices.IndexFunc(buckets, func(b ofp.Bucket) bool { return b.ID == position })
	if i < 0 {
		return n, n
	}
	return i, i + 1
}

// messages returns an add of the group. Insert-buckets follow it if the buckets
// do not fit in one message, or if only some have OpenFlow 1.0's actions.
func (g group) messages() []ofp.Message {
	if g.add != nil {
		return []ofp.Message{g.add}
	}
	var messages []ofp.Message
	mod, rest := g.Group, g.Buckets
	mod.Command, mod.Position = ofp.CommandAdd, ofp.AllBuckets
	if g.Type == indirect && len(rest) == 0 {
		// Such a group is added with exactly one bucket, which Open vSwitch lets go again.
		mod.Buckets = []ofp.Bucket{{WatchPort: ofp.PortAny, WatchGroup: ofp.PortAny}}
		removal := ofp.Group{GroupMod: ofp.GroupMod{Command: ofp.CommandRemoveBucket, ID: g.ID}, Position: ofp.AllBuckets}
		return []ofp.Message{mod.Encode(g.version, 0), removal.Encode(g.version, 0)}
	}
	for len(messages) == 0 || len(rest) > 0 {
		version, n := g.nextRun(rest)
		mod.Buckets, rest = rest[:n], rest[n:]
		messages = append(messages, mod.Encode(version, 0))
		mod.Command, mod.Position, mod.Properties = ofp.CommandInsertBucket, ofp.LastBucket, nil
	}
	return messages
}

// nextRun returns how many of the first buckets go in one message, and its version.
func (g group) nextRun(buckets []ofp.Bucket) (v ofp.Version, n int) {
	if len(buckets) == 0 {
		return g.version, 0
	}
	const longestHead = 32
	room := ofp.MaxLen - longestHead - len(g.Properties) - buckets[0].MaxLen()
	for n = 1; n < len(buckets); n++ {
		room -= buckets[n].MaxLen()
		if room < 0 || buckets[n].Actions10 != buckets[0].Actions10 {
			break
		}
	}
	if buckets[0].Actions10 {
		return ofp.V10, n
	}
	return ofp.V15, n
}

// groupsInOrder returns the groups, each after those that it sends packets to or watches.
func (s *Set) groupsInOrder() []group {
	var ordered []group
	visited := map[uint32]bool{}
	var visit func(id uint32)
	visit = func(id uint32) {
		g, known := s.groups[id]
		if !known || visited[id] {
			return
		}
		visited[id] = true
		for _, bucket := range g.Buckets {
			for _, used := range bucket.Groups() {
				visit(used)
			}
		}
		ordered = append(ordered, g)
	}
	for _, id := range slices.Sorted(maps.Keys(s.groups)) {
		visit(id)
	}
	return ordered
}
