package serve

import (
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"tailor/flow"
	"tailor/internal/bus"
	"tailor/internal/openflow/ofp"
	"tailor/internal/proxy/relay"
)

// A checkpoint is text, one item a line:
//
//	tailor-checkpoint VERSION POSITION
//	object HEX            a group-mod or meter-mod that creates one
//	bundle HEX HEX        a session, and an addition to a bundle that it has open
//	rule FLOW
//	timed MILLIS FLOW     a rule with a timeout, and when it was added
//	end
const (
	checkpointMagic   = "tailor-checkpoint"
	checkpointVersion = 1
)

// A snapshot is what tailor wants of a switch after message number position.
// Nothing in it changes, so it can be encoded while the switch moves on.
type snapshot struct {
	position uint64
	objects  []ofp.Message
	rules    []*flow.Rule
	born     map[flow.Key]time.Time
	bundles  []relay.Addition
}

func (s *snapshot) encode() []byte {
	b := fmt.Appendf(make([]byte, 0, ruleBytes*(len(s.rules)+1)), "%s %d %d\n", checkpointMagic, checkpointVersion, s.position)
	for _, m := range s.objects {
		b = fmt.Appendf(b, "object %x\n", []byte(m))
	}
	for _, add := range s.bundles {
		b = fmt.Appendf(b, "bundle %x %x\n", add.Session, []byte(add.Message))
	}
	for _, r := range s.rules {
		if r.Expires() {
			b = fmt.Appendf(b, "timed %d ", s.born[r.Key()].UnixMilli())
		} else {
			b = append(b, "rule "...)
		}
		b, _ = r.AppendText(b) // never fails
		b = append(b, '\n')
	}
	return append(b, "end\n"...)
}

func decodeCheckpoint(data []byte) (*snapshot, error) {
	s := &snapshot{born: map[flow.Key]time.Time{}}
	head, body, _ := strings.Cut(string(data), "\n")
	var version int
	_, err := fmt.Sscanf(head, checkpointMagic+" %d %d", &version, &s.position)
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
		if err := s.decodeLine(strings.TrimSuffix(line, "\n")); err != nil {
			return nil, fmt.Errorf("checkpoint line %d: %w", number, err)
		}
	}
	return s, nil
}

func (s *snapshot) decodeLine(line string) error {
	kind, rest, _ := strings.Cut(line, " ")
	var born int64
	switch kind {
	case "object":
		raw, err := hex.DecodeString(rest)
		if err != nil {
			return err
		}
		m, _, err := ofp.Cut(raw)
		if err != nil || m == nil {
			return errors.New("not an OpenFlow message")
		}
		s.objects = append(s.objects, m)
		return nil
	case "bundle":
		var add relay.Addition
		_, err := fmt.Sscanf(rest, "%x %x", &add.Session, (*[]byte)(&add.Message))
		s.bundles = append(s.bundles, add)
		return err
	case "timed":
		millis, text, _ := strings.Cut(rest, " ")
		var err error
		if born, err = strconv.ParseInt(millis, 10, 64); err != nil {
			return err
		}
		rest = text
	case "rule":
	default:
		return fmt.Errorf("unknown item %.20q", kind)
	}
	rule, err := parseRule(rest)
	if err != nil {
		return err
	}
	s.rules = append(s.rules, rule)
	if rule.Expires() {
		s.born[rule.Key()] = time.UnixMilli(born)
	}
	return nil
}

// parseRule does not fail for a rule's actions. They were judged when they came,
// and a stricter release must still open the table.
func parseRule(text string) (*flow.Rule, error) {
	mod, err := flow.ParseMod(text)
	if head, actions, ok := strings.Cut(text, " actions="); ok && err != nil {
		mod, err = flow.ParseMod(head + " actions=drop")
		mod.Actions = flow.WireActions(actions, 0, nil)
	}
	return new(mod.Rule), err
}

// dump returns the rules as flow text.
func (s *snapshot) dump() bus.Dump {
	var table flow.Table
	for _, r := range s.rules {
		table.Commit(flow.Change{New: r})
	}
	var text []byte
	for _, r := range table.Sorted() {
		text, _ = r.AppendText(text) // never fails
		text = append(text, '\n')
	}
	return bus.Dump{Position: s.position, Text: text}
}
