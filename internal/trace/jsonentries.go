package trace

import (
	"bufio"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"

	"tailor/internal/textfile"
)

// beginsJSON tells a list from a shell prompt such as "[root@host ~]#".
func beginsJSON(head string) bool {
	line := firstLine(head)
	isTemplate := strings.HasPrefix(line, "{%") || strings.HasPrefix(line, "{{<") // as at the top of a blog post
	return (strings.HasPrefix(line, "{") && !isTemplate) || (strings.HasPrefix(line, "[") && listStart().MatchString(line))
}

var listStart = textfile.Pattern(`^\[\s*(?:[\[\]{"']|\d+\s*[,\]]|$)`)

// jsonEntries reads the rules of Ryu, Floodlight and ONOS: the bodies of
// requests, in a row or in lists, and the answers that list a switch's rules.
// An entry's keys tell whose it is. The bus takes only Ryu's.
type jsonEntries struct {
	*dumps
	jsonScanner
	request jsonRequest
	open    []byte // the closing brackets of the lists and dumps around the next entry
	dpid    string // of the dump that is open
	last    string // the switch of the last entry, and so of a barrier that names none

	ryu        ryuEntry
	floodlight map[string]Event // its entries by their names
}

// A jsonRequest is what a request's URL adds to its body.
type jsonRequest struct{ command, device string }

func readJSON(r *Reader, text *bufio.Reader) step {
	j := &jsonEntries{dumps: &dumps{Reader: r}, jsonScanner: jsonScanner{in: text, line: 1, limit: textfile.MaxLine}}
	return j.step
}

// step reads a bracket or an entry. Lists are never held whole, as a dump is one line.
func (j *jsonEntries) step() error {
	j.start()
	c, err := j.peek()
	switch {
	case err != nil && len(j.open) > 0:
		return j.inside(err)
	case err != nil:
		return err
	case j.take(','):
	case len(j.open) > 0 && j.take(j.open[len(j.open)-1]):
		j.open, j.dpid = j.open[:len(j.open)-1], ""
		j.endDump()
	case len(j.open) > maxDepth:
		return j.tooDeep()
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
// which has a list of entries under each datapath id, or under "flows".
func (j *jsonEntries) members(v value, inDump bool) error {
	if c, _ := j.peek(); c != '}' {
		key, err := j.key(nil)
		if err != nil {
			return err
		}
		if dpid, isList := j.listName(key); isList && j.take('[') {
			if !inDump {
				j.open = append(j.open, '}')
			}
			j.open, j.dpid = append(j.open, ']'), dpid
			if !j.strict {
				j.beginDump(dpid, v.line, everything)
			}
			return nil
		}
		if inDump {
			return j.errorf("%.80q stands where a dump has a datapath id and its list of rules", key)
		}
		if err := j.item(key, '}', 0); err != nil {
			return err
		}
	}
	if err := j.items(&v, 0, 0); err != nil {
		return err
	}
	j.entry(&v)
	return nil
}

// listName reports whether a key may have a list of entries, and whose they are.
func (j *jsonEntries) listName(key string) (dpid string, ok bool) {
	if n, ok := decimal(key); ok {
		return datapathName(n), true
	}
	if j.strict {
		return "", false
	}
	if strings.Contains(key, ":") {
		return hexDatapath(key)
	}
	return "", key == "flows"
}

func (j *jsonEntries) entry(v *value) {
	switch {
	case !j.strict && isONOS(v):
		j.written("ONOS JSON")
		j.onosEntry(v)
	case !j.strict && j.isFloodlight(v):
		j.written("Floodlight JSON")
		j.floodlightEntry(v)
	default:
		e := Event{Line: v.line, Switch: j.dpid}
		err := j.ryu.parse(v, j.request.command, &e)
		if e.Kind == Barrier && e.Switch == "" {
			e.Switch = j.last
		}
		j.last = e.Switch
		if j.strict {
			j.emit(e, err)
		} else {
			j.record(e, err)
		}
	}
}

// written names the format of a file of JSON.
func (j *jsonEntries) written(format string) {
	if !j.told {
		j.format, j.told = format, true
	}
}

// clear deletes all rules of a switch for Ryu, and all static entries for Floodlight.
func (j *jsonEntries) clear(device string, isRyu bool, line int) {
	if isRyu {
		dpid, ok := decimal(device)
		if !ok {
			j.emit(Event{Line: line}, errors.New("the URL needs a datapath id after /clear/"))
			return
		}
		j.record(Event{Mod: everything, Line: line, Switch: datapathName(dpid)}, nil)
		return
	}
	dpid, _ := hexDatapath(device)
	for _, name := range slices.Sorted(maps.Keys(j.floodlight)) {
		if device == "all" || j.floodlight[name].Switch == dpid {
			j.deleteNamed(name, line)
		}
	}
}

func datapathName(dpid uint64) string {
	return hex.EncodeToString(binary.BigEndian.AppendUint64(make([]byte, 0, 8), dpid))
}

// hexDatapath reads a datapath id such as "00:00:00:00:00:00:00:01" or "of:0000000000000001".
func hexDatapath(text string) (name string, ok bool) {
	dpid, err := strconv.ParseUint(strings.ReplaceAll(strings.TrimPrefix(strings.ToLower(text), "of:"), ":", ""), 16, 64)
	return datapathName(dpid), err == nil
}

// decimal reads a decimal number, without the cost of an error if text is a word.
func decimal(text string) (uint64, bool) {
	if text == "" || text[0] > '9' {
		return 0, false
	}
	n, err := strconv.ParseUint(text, 10, 64)
	return n, err == nil
}
