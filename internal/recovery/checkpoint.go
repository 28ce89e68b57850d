package recovery

import (
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"tailor/flow"
	"tailor/internal/openflow/bundles"
	"tailor/internal/openflow/ofp"
	"tailor/internal/reconcile"
	"tailor/profiles"
)

// A checkpoint is text, one item a line. docs/reference/storage.md describes the items.
const (
	checkpointMagic   = "tailor-checkpoint"
	checkpointVersion = 3

	// RuleBytes is the rough size of a rule in a checkpoint.
	RuleBytes = 128
)

// A Checkpoint is what tailor wants of a switch after message number Position.
// Nothing in it changes, so it can be encoded while the switch moves on.
type Checkpoint struct {
	Position uint64
	Notes
	Objects []ofp.Message
	Bundles []bundles.Addition
	Rules   []*flow.Rule
	// Records has those of the rules of which there is more to say.
	Records map[flow.Key]reconcile.Record
}

// Encode returns the checkpoint in the latest version of its format.
func (c *Checkpoint) Encode() []byte {
	b := make([]byte, 0, RuleBytes*(len(c.Rules)+1))
	b = fmt.Appendf(b, "%s %d %d\n", checkpointMagic, checkpointVersion, c.Position)
	if c.Generation != nil {
		b = fmt.Appendf(b, "generation %d\n", *c.Generation)
	}
	for _, mark := range c.marks() {
		if *mark.set {
			b = append(append(b, mark.item...), '\n')
		}
	}
	if c.Fit != nil {
		b = fmt.Appendf(b, "fit %d %d\n", c.Fit.Min, c.Fit.Max)
	}
	for table := range c.Evicting.All() {
		b = fmt.Appendf(b, "evicting %d\n", table)
	}
	for table := range c.Learned.All() {
		b = fmt.Appendf(b, "learned %d\n", table)
	}
	for _, m := range c.Objects {
		b = fmt.Appendf(b, "object %x\n", []byte(m))
	}
	for _, add := range c.Bundles {
		b = fmt.Appendf(b, "bundle %x %x\n", add.Session, []byte(add.Message))
	}
	for _, r := range c.Rules {
		b = c.appendRule(b, r)
	}
	return append(b, "end\n"...)
}

// A mark is an item that is only there or not.
type mark struct {
	item string
	set  *bool
}

func (n *Notes) marks() []mark {
	return []mark{{"renumbered", &n.Renumbered}, {"adopts", &n.Adopts}, {"released", &n.Released}, {"fed", &n.Fed}, {"restoring", &n.Restoring}}
}

func (c *Checkpoint) appendRule(b []byte, r *flow.Rule) []byte {
	b, _ = r.AppendText(append(b, "rule "...)) // never fails
	b = append(b, '\n')
	if version, wire := r.Actions.Wire(); version != 0 {
		b = hex.AppendEncode(append(b, "wire "...), []byte{version})
		b = append(hex.AppendEncode(b, []byte(wire)), '\n')
	}
	record, known := c.Records[r.Key()]
	if r.Expires() {
		b = fmt.Appendf(b, "times %d %d\n", record.Added.UnixMilli(), record.Written.UnixMilli())
	}
	if known && record.Priority != r.Priority {
		b = append(strconv.AppendUint(append(b, "held "...), uint64(record.Priority), 10), '\n')
	}
	if offset := record.Offset; offset != (reconcile.Offset{}) {
		var born int64
		if !offset.Born.IsZero() {
			born = offset.Born.UnixMilli()
		}
		b = fmt.Appendf(b, "offset %d %d %d %d\n", offset.Packets, offset.Bytes, born, offset.Flags)
	}
	return b
}

// addOffset reads an offset. Version 2 has two for a rule, of which the first decides the age.
func addOffset(sum *reconcile.Offset, text string) error {
	var offset reconcile.Offset
	var born int64
	_, err := fmt.Sscan(text, &offset.Packets, &offset.Bytes, &born, &offset.Flags)
	sum.Packets, sum.Bytes, sum.Flags = sum.Packets+offset.Packets, sum.Bytes+offset.Bytes, sum.Flags|offset.Flags
	if born != 0 && sum.Born.IsZero() {
		sum.Born = time.UnixMilli(born)
	}
	return err
}

// Decode reads a checkpoint of any version.
func Decode(data []byte) (*Checkpoint, error) {
	c := &Checkpoint{Records: map[flow.Key]reconcile.Record{}}
	head, body, _ := strings.Cut(string(data), "\n")
	var version int
	_, err := fmt.Sscanf(head, checkpointMagic+" %d %d", &version, &c.Position)
	if version > checkpointVersion {
		return nil, fmt.Errorf("the checkpoint has version %d, and this tailor reads %d: upgrade it", version, checkpointVersion)
	}
	body, whole := strings.CutSuffix(body, "end\n")
	if err != nil || !whole {
		return nil, errors.New("the checkpoint is damaged: restore the store from a backup")
	}
	number := 1
	for line := range strings.Lines(body) {
		number++
		if err := c.decodeLine(strings.TrimSuffix(line, "\n")); err != nil {
			return nil, fmt.Errorf("checkpoint line %d: %w", number, err)
		}
	}
	if version < 3 {
		c.upgrade()
	}
	return c, nil
}

// upgrade gives a checkpoint of version 1 or 2 what those leave unsaid.
func (c *Checkpoint) upgrade() {
	if c.Renumbered { // the switch has been taking any priority
		c.Fit = &profiles.Priorities{Max: math.MaxUint16}
	}
	for _, r := range c.Rules {
		record, known := c.Records[r.Key()]
		delete(c.Records, r.Key())
		r.Match = ofp.Upgraded(r, nil)
		if known {
			c.Records[r.Key()] = record
		}
	}
}

func (c *Checkpoint) decodeLine(line string) error {
	item, rest, _ := strings.Cut(line, " ")
	switch item {
	case "generation":
		generation, err := strconv.ParseUint(rest, 10, 64)
		c.Generation = &generation
		return err
	case "fit":
		c.Fit = new(profiles.Priorities)
		_, err := fmt.Sscan(rest, &c.Fit.Min, &c.Fit.Max)
		return err
	case "evicting":
		table, err := strconv.ParseUint(rest, 10, 8)
		c.Evicting.Add(uint8(table))
		return err
	case "learned":
		table, err := strconv.ParseUint(rest, 10, 8)
		c.Learned.Add(uint8(table))
		return err
	case "object":
		return c.decodeObject(rest)
	case "bundle":
		var add bundles.Addition
		_, err := fmt.Sscanf(rest, "%x %x", &add.Session, (*[]byte)(&add.Message))
		c.Bundles = append(c.Bundles, add)
		return err
	case "rule":
		return c.decodeRule(rest)
	case "timed": // version 1 has one time, in the rule's own line
		millis, text, _ := strings.Cut(rest, " ")
		if err := c.decodeRule(text); err != nil {
			return err
		}
		return c.decodeDetail("times", millis+" "+millis)
	}
	if rest != "" {
		return c.decodeDetail(item, rest)
	}
	for _, mark := range c.marks() {
		if mark.item == item {
			*mark.set = true
			return nil
		}
	}
	return fmt.Errorf("unknown item %.20q", item)
}

func (c *Checkpoint) decodeObject(text string) error {
	raw, err := hex.DecodeString(text)
	if err != nil {
		return err
	}
	m, _, err := ofp.Cut(raw)
	if err != nil {
		return errors.New("not an OpenFlow message")
	}
	c.Objects = append(c.Objects, m)
	return nil
}

// decodeRule does not fail for a rule's actions. They were judged when they came,
// and a stricter release must still open the table.
func (c *Checkpoint) decodeRule(text string) error {
	mod, err := flow.ParseMod(text)
	if head, actions, ok := strings.Cut(text, " actions="); ok && err != nil {
		mod, err = flow.ParseMod(head + " actions=drop")
		mod.Actions = flow.WireActions(actions, 0, nil)
	}
	c.Rules = append(c.Rules, new(mod.Rule))
	return err
}

// decodeDetail reads an item that says more about the rule before it.
func (c *Checkpoint) decodeDetail(item, text string) (err error) {
	if len(c.Rules) == 0 {
		return fmt.Errorf("unknown item %.20q before the first rule", item)
	}
	r := c.Rules[len(c.Rules)-1]
	record, known := c.Records[r.Key()]
	if !known {
		record = reconcile.Record{Rule: r, Priority: r.Priority}
	}
	switch item {
	case "wire":
		raw, err := hex.DecodeString(text)
		if err != nil || len(raw) == 0 {
			return errors.New("the actions are not hexadecimal")
		}
		r.Actions = flow.WireActions(r.Actions.String(), raw[0], raw[1:])
		return nil
	case "offset", "kept", "moved":
		err = addOffset(&record.Offset, text)
	case "held":
		var priority uint64
		priority, err = strconv.ParseUint(text, 10, 16)
		record.Priority = uint16(priority)
	case "times":
		var added, written int64
		_, err = fmt.Sscan(text, &added, &written)
		if r.Expires() {
			record.Stamp = reconcile.Stamp{Added: time.UnixMilli(added), Written: time.UnixMilli(written)}
		}
	default:
		return fmt.Errorf("unknown item %.20q", item)
	}
	c.Records[r.Key()] = record
	return err
}
