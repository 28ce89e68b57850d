package flow

import (
	"bytes"
	"strings"
)

// tidyActions gives a list of actions the letter case and spacing that Open
// vSwitch prints, since it refuses most others, and since two lists are equal
// only if their text is. Names of ports and tables keep their case.
func tidyActions(text string) string {
	var room [256]byte
	t := tidier{rest: text}
	b := room[:0]
	for t.rest != "" {
		last := byte(',')
		if len(b) > 0 {
			last = b[len(b)-1]
		}
		c, n := t.rest[0], 1
		switch {
		case isWord(c):
			b = t.appendWord(b, last)
			continue
		case c == '"':
			n += 1 + strings.IndexByte(t.rest[1:], '"')
		case c == '(':
			t.depth++
		case c == ')':
			t.depth, t.inNames = t.depth-1, false
			t.inLearn = t.inLearn && t.depth > t.learnDepth
		case c == ',' && last == ',' && t.depth == 0:
			t.rest = t.rest[1:]
			continue
		case c == ' ' || c == '\t': // a space separates only where nothing else does
			t.rest = trimSpaces(t.rest)
			itemEnded := isWord(last) || last == ')' || last == ']' || last == '"'
			itemFollows := t.rest != "" && (isWord(t.rest[0]) || t.rest[0] == '"')
			if itemEnded && itemFollows {
				b = append(b, ',')
			}
			continue
		}
		b, t.rest = append(b, t.rest[:n]...), t.rest[n:]
	}
	if string(b) == text {
		return text
	}
	return string(b)
}

// A tidier is what tidyActions has yet to read, and what it knows of the place.
type tidier struct {
	rest    string
	depth   int  // of brackets
	naming  bool // the last word takes a port or a table as its argument
	inNames bool // within a list of ports or tables
	// Within learn, which stands at learnDepth, output takes a field and not a port.
	inLearn    bool
	learnDepth int
}

func isWord(c byte) bool {
	letter, digit := 'a' <= c|0x20 && c|0x20 <= 'z', '0' <= c && c <= '9'
	return letter || digit || c == '_' || c >= 0x80
}

// joinsName reports whether c may stand within the name of a port or a table.
func joinsName(c byte) bool { return c == '-' || c == '.' }

func trimSpaces(s string) string {
	for s != "" && (s[0] == ' ' || s[0] == '\t') {
		s = s[1:]
	}
	return s
}

// appendWord appends the next word, which follows the byte last. A reserved port or a field's
// wire name goes in upper case, the name of a port or a table as it is, and all else in lower case.
func (t *tidier) appendWord(b []byte, last byte) []byte {
	nameIsDue := t.inNames || (t.naming && last != ',')
	word, start := t.takeWord(nameIsDue), len(b)
	b = appendLower(b, word)
	t.naming = false
	if word[0] <= '9' { // a number
		return b
	}
	lower, at := b[start:], t.placeOfWord(last, nameIsDue)
	switch {
	case isReservedPort(lower, at), isWireName(lower):
		return append(b[:start], strings.ToUpper(word)...)
	case at.isName, at.isWholeItem && string(lower) == "in_port": // in brackets only its case tells the port from the field
		return append(b[:start], word...)
	}
	t.expectArgumentsOf(lower, at)
	return b
}

// takeWord removes the next word from the text.
func (t *tidier) takeWord(isName bool) string {
	n := 0
	for n < len(t.rest) && (isWord(t.rest[n]) || (isName && joinsName(t.rest[n]))) {
		n++
	}
	word := t.rest[:n]
	t.rest = t.rest[n:]
	return word
}

func appendLower(b []byte, word string) []byte {
	for _, c := range []byte(word) {
		if 'A' <= c && c <= 'Z' {
			c += 'a' - 'A'
		}
		b = append(b, c)
	}
	return b
}

// A wordPlace says where a word stands, with X as the word.
type wordPlace struct {
	isName      bool // it names a port or a table: output:X, set_field:X->in_port
	isWholeItem bool // nothing else is between the commas or brackets: clone(X)
	headsItem   bool // it is that, or has an argument after a colon: X:128
	inBrackets  bool
	opensList   bool // a bracket follows: X(…)
}

// placeOfWord describes the word that has just been taken, and that follows the byte last.
func (t *tidier) placeOfWord(last byte, nameIsDue bool) wordPlace {
	const setsInPort = "->in_port"
	after := trimSpaces(t.rest)
	next := byte(',') // which a space before another word stands for, as does the end
	if after != "" && !isWord(after[0]) {
		next = after[0]
	}
	beginsItem, endsItem := last == ',' || last == '(', next == ',' || next == ')'
	standsAlone := endsItem || next == ':'
	isNewInPort := next == '-' && len(after) >= len(setsInPort) && strings.EqualFold(after[:len(setsInPort)], setsInPort)
	return wordPlace{
		isName:      (nameIsDue && standsAlone) || isNewInPort,
		isWholeItem: beginsItem && endsItem,
		headsItem:   beginsItem && standsAlone,
		inBrackets:  t.depth != 0,
		opensList:   next == '(',
	}
}

// expectArgumentsOf notes whether the words after a keyword name ports or tables.
func (t *tidier) expectArgumentsOf(keyword []byte, at wordPlace) {
	switch string(keyword) {
	case "learn":
		t.inLearn, t.learnDepth = at.opensList, t.depth
	case "output":
		t.naming = !t.inLearn
	case "enqueue", "goto_table", "table", "port", "sampling_port":
		t.naming = true
	case "resubmit":
		t.naming, t.inNames = true, at.opensList
	case "members", "slaves": // of a bundle, whose closing bracket ends their list
		t.naming, t.inNames = true, at.opensList || at.inBrackets
	}
}

// isReservedPort reports whether a word is one, where a name is due or
// where it stands as an action. In brackets in_port may as well be the field.
func isReservedPort(word []byte, at wordPlace) bool {
	switch string(word) {
	case "normal", "flood", "all", "local", "controller":
		return at.isName || at.headsItem
	case "in_port", "table":
		return at.isName || (at.headsItem && !at.inBrackets)
	}
	return false
}

// isWireName reports whether a word is a field's name such as nxm_nx_reg0.
func isWireName(word []byte) bool {
	family, _, ok := bytes.Cut(word, []byte("_"))
	switch string(family) {
	case "nxm", "nxoxm", "onfoxm", "ericoxm":
		return ok
	case "oxm": // but not a field that is known only by its numbers
		return bytes.HasPrefix(word, []byte("oxm_of_"))
	}
	return false
}
