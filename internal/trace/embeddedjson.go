package trace

import (
	"bufio"
	"errors"
	"io"
	"slices"
	"strings"

	"tailor/internal/textfile"
)

// This file reads the JSON that stands within a transcript, a script or notes.

func (t *transcript) jsonEntries() *jsonEntries {
	if t.json == nil {
		t.json = &jsonEntries{dumps: &t.dump.dumps}
	}
	return t.json
}

// readJSON reads the entries in a text that starts at a line.
func (t *transcript) readJSON(text string, line int, r jsonRequest) {
	t.later(func() {
		j := t.jsonEntries()
		j.request, j.open = r, nil
		j.jsonScanner = jsonScanner{in: bufio.NewReaderSize(strings.NewReader(text), min(len(text), 4096)), line: line, limit: textfile.MaxLine}
		err := j.step()
		for err == nil {
			err = j.step()
		}
		j.endDump()
		if !errors.Is(err, io.EOF) {
			t.emit(Event{Line: line}, err)
		}
	})
}

var (
	entryKey  = textfile.Pattern(`["'](?:match|actions|selector|treatment)["'] *:`)
	jsonStart = textfile.Pattern(`^\[?\s*\{\s*(?:["']|$)|^\[$`)
	// emptyTable matches a controller's answer for switches that have no rules.
	emptyTable = textfile.Pattern(`^\s*\{(?:\s*"(?:flows|[\da-fA-F:]+)" *: *\[\s*\]\s*,?)+\s*\}\s*$`)
)

// embeddedJSON reads an object or a list that starts on a line, and reports whether there was one.
func (t *transcript) embeddedJSON(l numberedLine, text string) bool {
	if !t.lenient || !jsonStart().MatchString(text) {
		return false
	}
	body, lines := t.takeJSON(l)
	asked := t.console.asked
	t.console.asked = nothingAsked
	switch {
	case t.leaveOut(body, l.number):
	case asked == askedForRules && emptyTable().MatchString(body), asked != askedForOther && listsEntries(body):
		t.closeDump()
		t.be("notes with JSON")
		t.other.showsTable = true
		t.readJSON(body, l.number, jsonRequest{})
		return true
	case entryKey().MatchString(body):
		t.warnf(l.number, "passed over JSON that has a match or actions, but is no list of a switch's rules")
	}
	t.passOver(l)
	t.passedOver += lines - 1
	return true
}

// takeJSON returns the value that starts on line l, and the number of its lines.
// One that never ends is only its first line.
func (t *transcript) takeJSON(l numberedLine) (text string, lines int) {
	var body strings.Builder
	var taken []numberedLine
	for depth, line := 0, l.text; ; {
		end := endOfBrackets(line, &depth)
		body.WriteString(line[:end] + "\n")
		if depth <= 0 {
			if rest := strings.Trim(line[end:], " ,"); rest != "" { // a prompt follows an answer with no newline
				t.lines.putBack(numberedLine{rest, t.lines.number})
			}
			return body.String(), 1 + len(taken)
		}
		next, err := t.lines.next()
		if err == nil {
			taken, line = append(taken, next), next.text
		}
		if err != nil || strings.HasPrefix(line, "```") || body.Len() > maxStatement {
			t.lines.retry(taken)
			return body.String(), 1
		}
	}
}

// endOfBrackets counts a line's brackets into depth, and returns where that reaches zero, or else the line's end.
func endOfBrackets(line string, depth *int) int {
	quoted := false
	for i := range len(line) {
		switch c := line[i]; {
		case c == '"':
			quoted = !quoted
		case quoted:
		case c == '{' || c == '[':
			*depth++
		case c == '}' || c == ']':
			*depth--
			if *depth == 0 {
				return i + 1
			}
		}
	}
	return len(line)
}

// jsonToken matches a bracket, or a string with the colon that makes it a key.
var jsonToken = textfile.Pattern(`[{}\[\]]|("(?:[^"\\\n]|\\.)*"|'[^'\n]*')( *:)?`)

// listsEntries reports whether JSON has the key of a rule where a controller's list has
// one. Groups, intents and much else have such keys too, but further in.
func listsEntries(text string) bool {
	var around []string // the key of each open bracket
	key := ""
	for len(around) <= maxDepth {
		m := jsonToken().FindStringSubmatchIndex(text)
		if m == nil {
			return false
		}
		token, isKey := text[m[0]:m[1]], m[4] >= 0
		switch {
		case isKey && entryKey().MatchString(token) && holdEntries(around):
			return true
		case isKey:
			key = text[m[2]+1 : m[3]-1]
		case token == "{" || token == "[":
			around, key = append(around, key), ""
		case token == "}" || token == "]":
			around, key = around[:max(len(around)-1, 0)], ""
		default:
			key = ""
		}
		text = text[m[1]:]
	}
	return false
}

// holdEntries reports whether the keys lead to an entry: there are none, or only "flows" or a
// datapath id. Below the latter, Floodlight has each entry under its name.
func holdEntries(keys []string) bool {
	keys = slices.DeleteFunc(slices.Clone(keys), func(key string) bool { return key == "" })
	if len(keys) == 0 {
		return true
	}
	_, isDatapath := hexDatapath(keys[0])
	isFloodlight := isDatapath && strings.Contains(keys[0], ":")
	return (len(keys) == 1 && (isDatapath || strings.EqualFold(keys[0], "flows"))) || (len(keys) == 2 && isFloodlight)
}
