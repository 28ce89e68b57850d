package ofp

import "tailor/flow"

// cacheBytes bounds the actions that a Decoder or an Encoder remembers. Rules
// share few action lists, so a full cache simply starts again.
const cacheBytes = 8 << 20

// A cache is a map that forgets everything when it has grown too large.
type cache[K comparable, V any] struct {
	entries map[K]V
	bytes   int
}

func (c *cache[K, V]) add(key K, value V, bytes int) {
	const overhead = 100
	c.bytes += bytes + overhead
	if c.entries == nil || c.bytes > cacheBytes {
		c.entries, c.bytes = map[K]V{}, bytes
	}
	c.entries[key] = value
}

// A Decoder decodes the messages of one connection that hold rules. The zero
// Decoder is ready; it is not safe for concurrent use.
type Decoder struct {
	match    matchReader
	tableIDs bool // OpenFlow 1.0 flow-mods name their table
	version  Version
	cache    cache[string, flow.Actions] // of that version, by their bytes
}

// Observe takes note of a controller's message that changes how its flow-mods
// are read, and ignores any other.
func (d *Decoder) Observe(m Message) {
	if c := open(m, TypeFlowModTableID, TypeFlowModTableID); c.more() {
		d.tableIDs = c.u8() != 0
	}
}

func (d *Decoder) actions(b []byte, v Version) (flow.Actions, error) {
	if v != d.version {
		d.version, d.cache.entries = v, nil
	}
	if a, ok := d.cache.entries[string(b)]; ok {
		return a, nil
	}
	text, err := actionText(b, v)
	if err != nil {
		return flow.Actions{}, err
	}
	a := flow.WireActions(text, uint8(v), b)
	_, key := a.Wire()
	d.cache.add(key, a, len(key)+len(text))
	return a, nil
}

// readMatch decodes NXM or OXM fields into m, and leaves any error in c.
func (d *Decoder) readMatch(c *cursor, fields []byte, m *flow.Match) {
	if c.err == nil {
		*m, c.err = d.match.read(fields)
	}
}

// readActions decodes the rest of c into a.
func (d *Decoder) readActions(c *cursor, v Version, a *flow.Actions) {
	if c.err == nil {
		*a, c.err = d.actions(c.rest(), v)
	}
}

// openRules is open for the messages that hold a match.
func openRules(m Message, t Type) cursor {
	c := open(m, t, t)
	if c.err == nil && !m.Version().hasRules() {
		c.err = malformed(BadVersion, "tailor does not read the rules of %v; use OpenFlow 1.0 or 1.3 to 1.5", m.Version())
	}
	return c
}

// hasRules reports whether the codec knows the version's matches and actions.
func (v Version) hasRules() bool { return v == V10 || (v >= V12 && v <= V15) }
