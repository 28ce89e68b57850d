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
			b = t.word(b, last)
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

type tidier struct {
	rest    string
	depth   int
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

// word appends the next word, which follows the byte last.
func (t *tidier) word(b []byte, last byte) []byte {
	isArgument := t.naming && last != ','
	named := t.inNames || isArgument
	n := 0
	for n < len(t.rest) && (isWord(t.rest[n]) || (named && joinsName(t.rest[n]))) {
		n++
	}
	word, start := t.rest[:n], len(b)
	t.rest = t.rest[n:]
	for i := range n {
		c := word[i]
		if 'A' <= c && c <= 'Z' {
			c += 'a' - 'A'
		}
		b = append(b, c)
	}
	t.naming = false
	if word[0] <= '9' {
		return b
	}
	after, next := trimSpaces(t.rest), byte(',')
	if after != "" && !isWord(after[0]) {
		next = after[0]
	}
	ends := next == ',' || next == ')'
	begins := last == ',' || last == '('
	whole := ends || next == ':'
	setsInPort := next == '-' && len(after) > 8 && strings.EqualFold(after[:9], "->in_port")
	named = (named && whole) || setsInPort
	switch lower := b[start:]; {
	case t.isPort(string(lower), named, begins && whole), isWireName(lower):
		return append(b[:start], strings.ToUpper(word)...)
	case named, string(lower) == "in_port" && begins && ends:
		return append(b[:start], word...)
	}
	switch string(b[start:]) {
	case "learn":
		t.inLearn, t.learnDepth = next == '(', t.depth
	case "output":
		t.naming = !t.inLearn
	case "enqueue", "goto_table", "table", "port", "sampling_port":
		t.naming = true
	case "resubmit", "members", "slaves":
		listsMembers := t.depth > 0 && b[start] != 'r'
		t.naming, t.inNames = true, next == '(' || listsMembers
	}
	return b
}

// isPort reports whether a word is a reserved port, where a name is due or
// where it stands as an action. In brackets in_port may as well be the field.
func (t *tidier) isPort(word string, named, alone bool) bool {
	switch word {
	case "normal", "flood", "all", "local", "controller":
		return named || alone
	case "in_port", "table":
		isAction := alone && t.depth == 0
		return named || isAction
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
