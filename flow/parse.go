package flow

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// ParseMod reads one line of a file for "ovs-ofctl add-flows": a command, which
// is add if left out, then a match and other keys, and last the actions. The
// statistics in a line of a dump are passed over. Letter case matters only in
// the names of ports and tables.
//
// Where ovs-ofctl would silently widen a match, by dropping a field that lacks
// its prerequisite or by letting one value replace another, ParseMod refuses.
func ParseMod(line string) (Mod, error) {
	var p modParser
	p.mod.Priority = DefaultPriority
	if key, rest := nextKey(line); rest == "" || byteClass[rest[0]]&separator != 0 {
		if i := slices.Index(commandNames[:], strings.ToLower(key)); i >= 0 {
			p.mod.Command, line = Command(i), rest
		}
	}
	if err := p.parse(line); err != nil {
		return Mod{}, err
	}
	err := p.finish()
	return p.mod, err
}

// A modKey is a part of a mod other than its match.
type modKey uint16

const (
	keyActions modKey = 1 << iota
	keyTable
	keyPriority
	keyCookie
	keyIdle
	keyHard
	keyImportance
	keyOutPort
	keyOutGroup
	keyFlag
	keyStatistic
	keyIgnored // changes only what ovs-ofctl itself lets through
)

var modKeys = map[string]modKey{
	"actions": keyActions, "action": keyActions, "table": keyTable, "table_id": keyTable,
	"priority": keyPriority, "cookie": keyCookie, "idle_timeout": keyIdle, "hard_timeout": keyHard,
	"importance": keyImportance, "out_port": keyOutPort, "out_group": keyOutGroup,
	"send_flow_rem": keyFlag, "check_overlap": keyFlag, "reset_counts": keyFlag,
	"no_packet_counts": keyFlag, "no_byte_counts": keyFlag,
	"duration": keyStatistic, "n_packets": keyStatistic, "n_bytes": keyStatistic, "idle_age": keyStatistic,
	"hard_age": keyStatistic, "n_offload_packets": keyStatistic, "n_offload_bytes": keyStatistic,
	"no_readonly_table": keyIgnored, "allow_hidden_fields": keyIgnored,
}

type modParser struct {
	mod          Mod
	match        matchParser
	seen         modKey
	maskedCookie bool
}

func (p *modParser) parse(s string) (err error) {
	for s != "" && err == nil {
		var name, value string
		name, s = nextKey(s)
		word := lookUp(name)
		if word.key == keyActions && strings.HasPrefix(s, "=") {
			p.seen |= keyActions
			p.mod.Actions, err = ParseActions(tidyActions(s[1:]))
			return err
		}
		value, s = nextValue(s)
		if word.key != 0 {
			err = p.set(word.key, name, value)
		} else {
			err = p.match.item(word, name, value)
		}
	}
	return err
}

func (p *modParser) set(key modKey, name, value string) (err error) {
	if p.seen&key&^(keyFlag|keyStatistic|keyIgnored) != 0 {
		if key == keyCookie {
			return errors.New("cookie is given twice; as in OpenFlow 1.3, a modify can select by a cookie but not set one")
		}
		return fmt.Errorf("%s is given twice", name)
	}
	p.seen |= key
	number := func(limit uint64) uint64 {
		n, ok := parseUint(value)
		if !ok || n > limit {
			err = fmt.Errorf("%s needs a number from 0 to %d, not %s", name, limit, quote(value))
		}
		return n
	}
	switch m := &p.mod; key {
	case keyActions:
		return errors.New(`"actions" needs "=" after it`)
	case keyTable:
		m.Table = uint8(number(AllTables))
	case keyPriority:
		m.Priority = uint16(number(0xffff))
	case keyIdle:
		m.IdleTimeout = uint16(number(0xffff))
	case keyHard:
		m.HardTimeout = uint16(number(0xffff))
	case keyImportance:
		m.Importance = uint16(number(0xffff))
	case keyCookie:
		return p.setCookie(value)
	case keyOutPort:
		port, ok := parsePort(value)
		if !ok {
			return fmt.Errorf("out_port needs a port number or a name such as LOCAL, not %s", quote(value))
		}
		if port != anyPort {
			m.OutPort = Option{port, true}
		}
	case keyOutGroup:
		if !strings.EqualFold(value, "any") {
			if group := uint32(number(anyGroup)); group != anyGroup {
				m.OutGroup = Option{group, true}
			}
		}
	case keyFlag:
		m.Flags |= 1 << slices.Index(flagNames[:], strings.ToLower(name))
		fallthrough
	case keyIgnored:
		if value != "" {
			return fmt.Errorf("%s takes no value", name)
		}
	case keyStatistic: // checked, lest it swallow a field after a missing comma
		if strings.Trim(value, "0123456789.sS?") != "" {
			return fmt.Errorf("%s needs a number, not %s", name, quote(value))
		}
	}
	return err
}

func (p *modParser) setCookie(text string) error {
	value, mask, masked := strings.Cut(text, "/")
	cookie, ok := parseUint(value)
	p.mod.Cookie, p.maskedCookie = cookie, masked
	if ok && masked {
		p.mod.CookieMask, ok = parseUint(mask)
	}
	if !ok {
		return fmt.Errorf("cookie needs a 64-bit number, with a mask if any, not %s", quote(text))
	}
	return nil
}

// finish checks that the keys suit the command.
func (p *modParser) finish() (err error) {
	m := &p.mod
	if m.Match, err = p.match.finish(); err != nil {
		return err
	}
	if !m.Command.Deletes() {
		m.OutPort, m.OutGroup = Option{}, Option{} // OpenFlow ignores them here
	} else if p.seen&keyTable == 0 {
		m.Table = AllTables
	}
	switch deletes := m.Command.Deletes(); {
	case deletes && p.seen&keyActions != 0:
		return errors.New("a delete takes no actions; out_port= or out_group= selects rules by their output")
	case deletes && p.seen&keyCookie != 0 && !p.maskedCookie:
		return fmt.Errorf("a delete selects by cookie only with a mask: write cookie=%#x/-1", m.Cookie)
	case deletes:
		return nil
	case p.seen&keyActions == 0:
		return fmt.Errorf("%s needs actions=; write actions=drop to discard the packets", m.Command)
	case m.Command == Add && p.maskedCookie:
		return errors.New("an add sets the cookie, so it takes no cookie mask")
	case m.Command == Add && m.Table == AllTables:
		return errors.New("an add needs a table from 0 to 254")
	}
	return m.Actions.checkGoto(m.Table)
}
