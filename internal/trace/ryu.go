package trace

import (
	"bufio"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"tailor/flow"
	"tailor/internal/textfile"
)

// beginsJSON tells a list from a shell prompt such as "[root@host ~]#".
func beginsJSON(head string) bool { return jsonStart.MatchString(firstLine(head)) }

var jsonStart = regexp.MustCompile(`^(?:\{|\[\s*(?:[\[\]{"'#]|\d+\s*[,\]]|$))`)

// ryu reads the JSON of Ryu's ofctl_rest: the bodies of requests to
// /stats/flowentry, in a row or in lists, and the answers of /stats/flow.
type ryu struct {
	*Reader
	jsonScanner
	open []byte // the closing brackets of the lists and dumps around the next entry
	dpid string // of the dump that is open
}

func readRyu(r *Reader, text *bufio.Reader) step {
	j := &ryu{Reader: r, jsonScanner: jsonScanner{in: text, line: 1, limit: textfile.MaxLine}}
	return j.step
}

// step reads a bracket or an entry. Lists are never held whole, as a dump is one line.
func (j *ryu) step() error {
	j.left = j.limit
	c, err := j.peek()
	switch {
	case err != nil && len(j.open) > 0:
		return j.inside(err)
	case err != nil:
		return err
	case j.take(','):
	case len(j.open) > 0 && j.take(j.open[len(j.open)-1]):
		j.open, j.dpid = j.open[:len(j.open)-1], ""
	case len(j.open) > maxDepth:
		return j.errorf("the JSON is nested deeper than the limit of %d levels", maxDepth)
	case len(j.open) > 0 && j.open[len(j.open)-1] == '}':
		return j.members(value{kind: '{', line: j.line}, true)
	case j.take('['):
		j.open = append(j.open, ']')
	case c == '{' && j.take(c):
		return j.members(value{kind: '{', line: j.line}, false)
	default:
		return j.unexpected("a flow entry in braces")
	}
	return nil
}

// members reads on in an object. Its first key tells an entry from a dump,
// which has a list of entries under each datapath id.
func (j *ryu) members(v value, inDump bool) error {
	if c, _ := j.peek(); c != '}' {
		key, err := j.key(v, 0)
		if err != nil {
			return err
		}
		if dpid, err := strconv.ParseUint(key, 10, 64); err == nil && j.take('[') {
			if !inDump {
				j.open = append(j.open, '}')
			}
			j.open, j.dpid = append(j.open, ']'), datapathName(dpid)
			return nil
		}
		if inDump {
			return j.errorf("%.80q stands where a dump has a datapath id and its list of rules", key)
		}
		if err := j.item(&v, key, 0); err != nil {
			return err
		}
	}
	if err := j.items(&v, 0); err != nil {
		return err
	}
	e := Event{Line: v.line, Switch: j.dpid}
	err := e.parseRyu(v)
	j.emit(e, err)
	return nil
}

func datapathName(dpid uint64) string { return fmt.Sprintf("%016x", dpid) }

var (
	ryuCommands = []string{"add", "modify", "modify_strict", "delete", "delete_strict", "barrier"}
	ryuKeys     = []string{
		"command", "dpid", "table_id", "priority", "cookie", "cookie_mask", "idle_timeout", "hard_timeout",
		"importance", "flags", "buffer_id", "out_port", "out_group", "match", "actions", "instructions",
	}
	ryuStatistics = []string{"byte_count", "packet_count", "duration_sec", "duration_nsec", "length", "stats"}
)

// A ryuEntry gathers an entry's members. They become a line of flow text, so
// that JSON gets the very checks that text does.
type ryuEntry struct {
	command, match, actions string
	keys                    []string // as in flow text
	cookie, cookieMask      uint64
	flags                   uint64
	buffer                  flow.Option
	dpid                    string
}

// parseRyu makes e the mod or barrier in v. Ryu's defaults are not those of
// flow text: the priority is 0, and a delete keeps to table 0.
func (e *Event) parseRyu(v value) (err error) {
	entry := ryuEntry{command: "add", dpid: e.Switch}
	for _, m := range v.items {
		if err := entry.member(m); err != nil {
			return err
		}
	}
	has := func(key string) bool { _, ok := v.get(key); return ok }
	switch e.Switch = entry.dpid; {
	case has("actions") && has("instructions"):
		return errors.New(`give either "actions" or "instructions"`)
	case has("command") && has("cmd"):
		return errors.New(`give either "command" or "cmd"`)
	case entry.command == "barrier":
		e.Kind = Barrier
		return nil
	case !has("match") && !has("actions") && !has("instructions") && entry.command == "add":
		return errors.New(`an add needs "match" or "actions"`)
	}
	if e.Mod, err = flow.ParseMod(entry.text()); err != nil {
		return err
	}
	m := &e.Mod
	if !has("priority") {
		m.Priority = 0
	}
	if !has("table_id") {
		m.Table = 0
	}
	if m.Cookie, m.Flags, m.Buffer = entry.cookie, flow.Flags(entry.flags), entry.buffer; m.Command != flow.Add {
		m.CookieMask = entry.cookieMask
	}
	return nil
}

func (r *ryuEntry) text() string {
	line := r.command + " " + strings.Join(r.keys, ",") + r.match
	if strings.HasPrefix(r.command, "delete") {
		return line
	}
	return line + " actions=" + r.actions
}

func (r *ryuEntry) member(m value) (err error) {
	switch {
	case slices.Contains(ryuStatistics, m.key), m.null() && m.key != "match" && slices.Contains(ryuKeys, m.key):
		return nil
	case m.key == "match":
		r.match, err = ryuMatch(m)
		return err
	case m.key == "actions" || m.key == "instructions":
		r.actions, err = ryuActionList(m)
		return err
	case m.key != "cmd" && !slices.Contains(ryuKeys, m.key):
		return m.errorf("unknown key %.80q; %s", m.key, textfile.Suggest(m.key, ryuKeys))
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
	case "command", "cmd":
		if r.command = strings.ToLower(name); !slices.Contains(ryuCommands, r.command) {
			return m.errorf("unknown command %.80q; %s", word, textfile.Suggest(r.command, ryuCommands))
		}
	case "dpid":
		r.dpid = datapathName(number(64))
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
		if name == "ALL" {
			name = strconv.Itoa(flow.AllTables)
		}
		r.keys = append(r.keys, "table="+name)
	default:
		r.keys = append(r.keys, m.key+"="+name)
	}
	return err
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
func (v value) word() (string, error) {
	text := strings.TrimSpace(v.text)
	if !v.scalar() || v.null() || text == "" || strings.ContainsFunc(text, func(r rune) bool {
		return r > 0x7f || !isWordByte(byte(r)) && !strings.ContainsRune(".:/+-|", r)
	}) {
		return "", v.errorf("%s must be one number, address or name", v.key)
	}
	if len(text) > 1 && text[0] == '0' && strings.Trim(text, "0123456789") == "" && strings.Trim(text, "0") != "" {
		if v.key == "dpid" && len(text) == 16 { // as Ryu and Open vSwitch print it
			return "0x" + text, nil
		}
		return "", v.errorf("%s: %.80s could be octal or decimal; remove the leading zero", v.key, text)
	}
	return text, nil
}

// ryuMatch returns a match as flow text, with a comma before each field.
func ryuMatch(match value) (string, error) {
	if match.kind != '{' {
		return "", match.errorf(`"match" must be an object, as in {"in_port": 1}`)
	}
	var b strings.Builder
	for _, m := range match.items {
		text, err := m.word()
		if err != nil {
			return "", err
		}
		name := ryuField(m.key)
		switch {
		case name == "dl_vlan" || name == "vlan_vid":
			name, text = ryuVLAN(text)
		case name == "in_port":
			text = ryuPort(text)
		case flow.FieldByName(name) == nil:
			return "", m.errorf("unknown match field %.80q", m.key)
		}
		b.WriteString("," + name + "=" + text)
	}
	return b.String(), nil
}

// ryuField returns a field's name in flow text. Ryu's names are OpenFlow's.
func ryuField(name string) string {
	if flow.FieldByName(name) == nil {
		if f := flow.FieldByName("OXM_OF_" + strings.ToUpper(name)); f != nil {
			return f.Name()
		}
	}
	return name
}

// ryuVLAN follows Ryu in reading a decimal number as a VLAN, and anything else
// as the field's bits, of which 0x1000 says that there is a tag.
func ryuVLAN(text string) (name, value string) {
	n, err := strconv.ParseUint(text, 10, 16)
	switch {
	case err != nil:
		return "vlan_vid", text
	case n>>12 == 1:
		n &= 0xfff
	}
	return "dl_vlan", strconv.FormatUint(n, 10)
}
