package ofp

// The positions that an insert-bucket or a remove-bucket can name besides a bucket's id.
const (
	FirstBucket uint32 = 0xfffffffd
	LastBucket  uint32 = 0xfffffffe
	AllBuckets  uint32 = 0xffffffff
)

// GroupSelect is the type of a group that picks one bucket by weight.
const GroupSelect uint8 = 1

// The properties of a bucket in OpenFlow 1.5.
const (
	bucketWeight = iota
	bucketWatchPort
	bucketWatchGroup
)

// Group is a whole group-mod.
type Group struct {
	GroupMod
	Position   uint32 // where an insert-bucket or a remove-bucket works
	Buckets    []Bucket
	Properties []byte // such as Open vSwitch's selection method
}

// A Bucket is one of a group's lists of actions.
type Bucket struct {
	ID                    uint32 // its index, in the versions that give it no id
	Weight                uint16
	WatchPort, WatchGroup uint32 // [PortAny] for none
	Properties            []byte // those without a field here
	Actions               []byte
	Actions10             bool // the actions are numbered as in OpenFlow 1.0
}

// hasBucketIDs reports whether the version's group-mod has the layout of
// OpenFlow 1.5, which Open vSwitch also uses for its extension to 1.0.
func (v Version) hasBucketIDs() bool { return v == V10 || v >= V15 }

// ParseGroup decodes a group-mod with its buckets.
func ParseGroup(m Message) (Group, error) {
	head, err := ParseGroupMod(m)
	if err != nil {
		return Group{}, err
	}
	g := Group{GroupMod: head, Position: AllBuckets}
	c := cursor{b: m.Body()[8:], what: "group-mod"}
	if !m.Version().hasBucketIDs() {
		for c.more() {
			g.Buckets = append(g.Buckets, c.bucket11(uint32(len(g.Buckets))))
		}
		return g, c.err
	}
	length := int(c.u16())
	c.skip(2)
	g.Position = c.u32()
	buckets := cursor{b: c.take(length), what: c.what, err: c.err}
	for buckets.err == nil && buckets.more() {
		g.Buckets = append(g.Buckets, buckets.bucket15(m.Version(), g.Type))
	}
	g.Properties = c.rest()
	return g, buckets.err
}

func (c *cursor) bucket11(index uint32) Bucket {
	length := int(c.u16())
	b := Bucket{ID: index, Weight: c.u16(), WatchPort: c.u32(), WatchGroup: c.u32()}
	c.skip(4)
	b.Actions = c.take(length - 16)
	return b
}

func (c *cursor) bucket15(v Version, groupType uint8) Bucket {
	length, actions := int(c.u16()), int(c.u16())
	b := Bucket{ID: c.u32(), WatchPort: none, WatchGroup: none, Actions: c.take(actions), Actions10: v == V10}
	if groupType == GroupSelect {
		b.Weight = 1
	}
	properties := cursor{b: c.take(length - 8 - actions), what: c.what, err: c.err}
	for properties.err == nil && properties.more() {
		start := properties.b
		typ, n := properties.u16(), int(properties.u16())
		value := cursor{b: properties.take(n - 4)}
		properties.skip(padding(n))
		switch typ {
		case bucketWeight:
			b.Weight = value.u16()
		case bucketWatchPort:
			b.WatchPort = value.u32()
		case bucketWatchGroup:
			b.WatchGroup = value.u32()
		default:
			b.Properties = append(b.Properties, start[:len(start)-len(properties.b)]...)
		}
	}
	c.err = properties.err
	return b
}

// Encode builds the message, which must fit in [MaxLen]. The buckets' actions must suit the version.
func (g Group) Encode(v Version, xid uint32) Message {
	b := build(v, TypeGroupMod, xid).u16(g.Command).u8(g.Type).pad(1).u32(g.ID)
	if !v.hasBucketIDs() {
		for _, bucket := range g.Buckets {
			b = b.u16(uint16(16 + len(bucket.Actions))).u16(bucket.Weight).u32(bucket.WatchPort).u32(bucket.WatchGroup).pad(4).bytes(bucket.Actions)
		}
		return finish(b)
	}
	var buckets builder
	for _, bucket := range g.Buckets {
		buckets = buckets.bucket15(bucket, g.Type)
	}
	return finish(b.u16(uint16(len(buckets))).pad(2).u32(g.Position).bytes(buckets).bytes(g.Properties))
}

func (b builder) bucket15(bucket Bucket, groupType uint8) builder {
	start := len(b)
	b = b.u16(0).u16(uint16(len(bucket.Actions))).u32(bucket.ID).bytes(bucket.Actions)
	if groupType == GroupSelect {
		b = b.u16(bucketWeight).u16(8).u16(bucket.Weight).pad(2)
	}
	if bucket.WatchPort != none {
		b = b.u16(bucketWatchPort).u16(8).u32(bucket.WatchPort)
	}
	if bucket.WatchGroup != none {
		b = b.u16(bucketWatchGroup).u16(8).u32(bucket.WatchGroup)
	}
	return b.bytes(bucket.Properties).length(start, start)
}

// MaxLen returns the most bytes that the bucket takes in a message.
func (b Bucket) MaxLen() int { return 32 + len(b.Actions) + len(b.Properties) }

// Groups returns the groups that the bucket sends packets to or watches.
func (b Bucket) Groups() []uint32 {
	v := V15
	if b.Actions10 {
		v = V10
	}
	groups := appendGroups(nil, b.Actions, v, 0)
	if b.WatchGroup != none {
		groups = append(groups, b.WatchGroup)
	}
	return groups
}

// appendGroups appends the groups that a list of actions names, also within a clone.
func appendGroups(groups []uint32, actions []byte, v Version, depth int) []uint32 {
	group := simpleByName["group"]
	for c := (cursor{b: actions}); c.more() && depth < maxNesting; {
		typ, n := opcode(c.u16()), int(c.u16())
		body := cursor{b: c.take(n - 4)}
		if typ != actionExperimenter {
			if v != V10 && of11|typ == group.later {
				groups = append(groups, body.u32())
			}
			continue
		}
		if body.u32() != nicira {
			continue
		}
		switch nx | opcode(body.u16()) {
		case group.old:
			body.skip(2)
			groups = append(groups, body.u32())
		case opClone:
			body.skip(6)
			groups = appendGroups(groups, body.rest(), v, depth+1)
		}
	}
	return groups
}
