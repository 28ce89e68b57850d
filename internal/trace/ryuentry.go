package trace

import (
	"errors"
	"slices"
	"strconv"
	"strings"

	"tailor/flow"
	"tailor/internal/textfile"
)

var (
	ryuCommands = []string{"add", "modify", "modify_strict", "delete", "delete_strict", "barrier"}
	ryuKeys     = []string{
		"priority", "dpid", "table_id", "command", "cookie", "cookie_mask", "idle_timeout", "hard_timeout",
		"importance", "flags", "buffer_id", "out_port", "out_group", "match", "actions", "instructions",
	}
)

// A ryuEntry turns the members of an entry into a line of flow text, so that
// JSON gets the very checks that text does.
type ryuEntry struct {
	line               []byte
	cookie, cookieMask uint64
	flags              uint64
	buffer             flow.Option
}

// parse makes e the mod or barrier in v. A command from the request's URL, if there is one, comes first.
func (r *ryuEntry) parse(v *value, fromURL string, e *Event) error {
	command, err := ryuCommand(v, fromURL)
	if err != nil {
		return err
	}
	*r = ryuEntry{line: append(r.line[:0], command...)}
	for i := range v.items {
		if err := r.member(&v.items[i], e); err != nil {
			return err
		}
	}
	if command == "barrier" {
		e.Kind = Barrier
		return nil
	}
	if !strings.HasPrefix(command, "delete") {
		if err := r.actions(v, command); err != nil {
			return err
		}
	}
	if e.Mod, err = flow.ParseMod(string(r.line)); err != nil {
		return err
	}
	match, _ := v.get("match")
	if err := checkRyuProtocols(&match, e.Mod.Match); err != nil {
		return err
	}
	// Ryu's defaults are not those of flow text.
	m := &e.Mod
	if _, ok := v.get("priority"); !ok {
		m.Priority = 0
	}
	if _, ok := v.get("table_id"); !ok {
		m.Table = 0
	}
	m.Cookie, m.Flags, m.Buffer = r.cookie, flow.Flags(r.flags), r.buffer
	if m.Command != flow.Add {
		m.CookieMask = r.cookieMask
	}
	return nil
}

func ryuCommand(v *value, fromURL string) (string, error) {
	m, ok := v.get("command")
	if fromURL != "" {
		m = value{text: fromURL, line: v.line}
	} else if !ok {
		return "add", nil
	}
	command := strings.ToLower(reservedName(strings.TrimSpace(m.text)))
	if !slices.Contains(ryuCommands, command) {
		return "", m.errorf("unknown command %.80q; %s", m.text, textfile.Suggest(command, ryuCommands))
	}
	return command, nil
}

func (r *ryuEntry) actions(v *value, command string) (err error) {
	list, hasList := v.get("actions")
	if instructions, ok := v.get("instructions"); ok && hasList {
		return errors.New(`give either "actions" or "instructions"`)
	} else if ok {
		list, hasList = instructions, true
	}
	if _, hasMatch := v.get("match"); !hasList && !hasMatch && command == "add" {
		return errors.New(`an add needs "match" or "actions"`)
	}
	r.line = append(r.line, " actions="...)
	if hasList {
		r.line, err = appendRyuActions(r.line, &list)
	}
	return err
}

func (r *ryuEntry) set(key, value string) {
	r.line = append(append(append(append(r.line, ' '), key...), '='), value...)
}

func (r *ryuEntry) member(m *value, e *Event) error {
	switch m.key {
	case "command", "actions", "instructions", "byte_count", "packet_count", "duration_sec", "duration_nsec", "length", "stats":
		return nil
	case "match":
		return r.match(m)
	}
	if !slices.Contains(ryuKeys, m.key) {
		return m.errorf("unknown key %.80q; %s", m.key, textfile.Suggest(m.key, ryuKeys))
	}
	if m.null() {
		return nil
	}
	word, err := m.word()
	if err != nil {
		return err
	}
	number := func(bits int) uint64 {
		n, bad := strconv.ParseUint(word, 0, bits)
		if bad != nil {
			err = m.errorf("%s must be a number of %d bits, not %.80q", m.key, bits, word)
		}
		return n
	}
	switch name := reservedName(word); m.key {
	case "dpid":
		e.Switch = datapathName(number(64))
	case "cookie":
		r.cookie = number(64)
	case "cookie_mask":
		r.cookieMask = number(64)
	case "flags":
		r.flags = number(5)
	case "buffer_id":
		if name != "NO_BUFFER" && number(32) != 0xffffffff {
			r.buffer = flow.Option{Value: uint32(number(32)), Set: true}
		}
	case "table_id":
		r.set(m.key, ryuTable(word))
	default:
		r.set(m.key, name)
	}
	return err
}

// ryuTable returns the number of a table that Ryu has a name for, and any other as it is.
func ryuTable(word string) string {
	switch reservedName(word) {
	case "ALL":
		return strconv.Itoa(flow.AllTables)
	case "MAX":
		return strconv.Itoa(flow.AllTables - 1)
	}
	return word
}

// reservedName returns a word in upper case and without a prefix such as "OFPP_".
func reservedName(word string) string {
	word = strings.ToUpper(word)
	if prefix, name, ok := strings.Cut(word, "_"); ok && strings.HasPrefix(prefix, "OFP") {
		return name
	}
	return word
}

// word returns a scalar's text, having checked that flow text will take it as
// one value, and as the same number.
func (v *value) word() (string, error) {
	text := strings.TrimSpace(v.text)
	if v.kind == 0 && strings.Count(text, ".") == 1 {
		text = strings.TrimSuffix(text, ".0") // as a data frame exports a whole number
	}
	plain := v.scalar() && !v.null() && text != ""
	for i := range len(text) {
		c := text[i]
		plain = plain && ((c >= '-' && c <= ':') || isWordByte(c) || c == '+' || c == '|') // '-' to ':' has ".", "/" and the digits
	}
	if !plain {
		return "", v.errorf("%s must be one number, address or name", v.key)
	}
	if n, ok := strings.CutPrefix(text, "0"); ok && v.key == "dpid" && len(text) == 16 && n[0]|0x20 != 'x' {
		return "0x" + text, nil // as Ryu and Open vSwitch print it
	}
	if text[0] == '0' && strings.Trim(text, "0") != "" && strings.Trim(text, "0123456789") == "" {
		return "", v.errorf("%s: %.80s could be octal or decimal; remove the leading zero", v.key, text)
	}
	return text, nil
}
