package recovery

import (
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/openflow/bundles"
	"tailor/internal/openflow/ofp"
)

// A checkpoint is text, one item a line. docs/storage.md describes the items.
const (
	checkpointMagic   = "tailor-checkpoint"
	checkpointVersion = 2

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
	Times   Times
}

// Encode returns the checkpoint in the latest version of its format.
func (c *Checkpoint) Encode() []byte {
	b := make([]byte, 0, RuleBytes*(len(c.Rules)+1))
	b = fmt.Appendf(b, "%s %d %d\n", checkpointMagic, checkpointVersion, c.Position)
	if c.Generation != nil {
		b = fmt.Appendf(b, "generation %d\n", *c.Generation)
	}
	if c.Renumbered {
		b = append(b, "renumbered\n"...)
	}
	if c.Adopts {
		b = append(b, "adopts\n"...)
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

func (c *Checkpoint) appendRule(b []byte, r *flow.Rule) []byte {
	b, _ = r.AppendText(append(b, "rule "...)) // never fails
	b = append(b, '\n')
	if version, wire := r.Actions.Wire(); version != 0 {
		b = hex.AppendEncode(append(b, "wire "...), []byte{version})
		b = append(hex.AppendEncode(b, []byte(wire)), '\n')
	}
	if r.Expires() {
		stamp := c.Times[r.Key()]
		b = fmt.Appendf(b, "times %d %d\n", stamp.Added.UnixMilli(), stamp.Written.UnixMilli())
	}
	return appendOffset(appendOffset(b, "kept", c.Kept, r), "moved", c.Moved, r)
}

func appendOffset(b []byte, item string, offsets map[flow.Key]device.Offset, r *flow.Rule) []byte {
	offset, ok := offsets[r.Key()]
	if !ok {
		return b
	}
	var born int64
	if !offset.Born.IsZero() {
		born = offset.Born.UnixMilli()
	}
	return fmt.Appendf(b, "%s %d %d %d %d\n", item, offset.Packets, offset.Bytes, born, offset.Flags)
}

func decodeOffset(text string) (offset device.Offset, err error) {
	var born int64
	_, err = fmt.Sscan(text, &offset.Packets, &offset.Bytes, &born, &offset.Flags)
	if born != 0 {
		offset.Born = time.UnixMilli(born)
	}
	return offset, err
}

// Decode reads a checkpoint of any version.
func Decode(data []byte) (*Checkpoint, error) {
	c := &Checkpoint{Times: Times{}}
	c.Kept, c.Moved = map[flow.Key]device.Offset{}, map[flow.Key]device.Offset{}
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
	return c, nil
}

func (c *Checkpoint) decodeLine(line string) error {
	item, rest, _ := strings.Cut(line, " ")
	switch item {
	case "generation":
		generation, err := strconv.ParseUint(rest, 10, 64)
		c.Generation = &generation
		return err
	case "renumbered":
		c.Renumbered = true
		return nil
	case "adopts":
		c.Adopts = true
		return nil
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
	return c.decodeDetail(item, rest)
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
	switch item {
	case "wire":
		raw, err := hex.DecodeString(text)
		if err != nil || len(raw) == 0 {
			return errors.New("the actions are not hexadecimal")
		}
		r.Actions = flow.WireActions(r.Actions.String(), raw[0], raw[1:])
		return nil
	case "kept":
		c.Kept[r.Key()], err = decodeOffset(text)
		return err
	case "moved":
		c.Moved[r.Key()], err = decodeOffset(text)
		return err
	case "times":
		var added, written int64
		_, err := fmt.Sscan(text, &added, &written)
		if r.Expires() {
			c.Times[r.Key()] = Stamp{time.UnixMilli(added), time.UnixMilli(written)}
		}
		return err
	}
	return fmt.Errorf("unknown item %.20q", item)
}
