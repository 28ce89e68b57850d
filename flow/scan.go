package flow

import (
	"iter"
	"strconv"
	"strings"
)

// Classes of bytes, for scanning.
const (
	separator = 1 << iota
	endsKey
	nests
)

var byteClass = [256]uint8{
	',': separator, ' ': separator, '\t': separator, '\r': separator, '\n': separator,
	'=': endsKey, ':': endsKey, '(': endsKey | nests, ')': nests, '"': nests,
}

func trimSeparators(s string) string {
	for s != "" && byteClass[s[0]]&separator != 0 {
		s = s[1:]
	}
	for s != "" && byteClass[s[len(s)-1]]&separator != 0 {
		s = s[:len(s)-1]
	}
	return s
}

// nextItem splits off the first item of a list: key, key=value, key:value or
// key(value). A value ends at a separator outside brackets and quotes. Spaces
// around "=" are passed over.
func nextItem(s string) (key, value, rest string) {
	key, s = nextKey(s)
	value, rest = nextValue(s)
	return key, value, rest
}

func nextKey(s string) (key, rest string) {
	start := 0
	for start < len(s) && byteClass[s[start]]&separator != 0 {
		start++
	}
	end := start
	for end < len(s) && byteClass[s[end]]&(separator|endsKey) == 0 {
		end++
	}
	key, rest = s[start:end], s[end:]
	if rest != "" && (rest[0] == ' ' || rest[0] == '\t') {
		if after := strings.TrimLeft(rest, " \t"); strings.HasPrefix(after, "=") {
			rest = after
		}
	}
	return key, rest
}

func nextValue(s string) (value, rest string) {
	if s == "" || byteClass[s[0]]&endsKey == 0 {
		return "", s
	}
	bracketed := s[0] == '('
	if !bracketed {
		s = s[1:]
		if s != "" && (s[0] == ' ' || s[0] == '\t') {
			s = strings.TrimLeft(s, " \t")
		}
	}
	end, depth, quoted := 0, 0, false
	for ; end < len(s); end++ {
		switch c := s[end]; {
		case byteClass[c]&(separator|nests) == 0:
		case c == '"':
			quoted = !quoted
		case quoted:
		case c == '(':
			depth++
		case c == ')':
			depth--
		case depth <= 0:
			s, rest = s[:end], s[end:]
		}
	}
	if bracketed && strings.HasSuffix(s, ")") {
		s = s[1 : len(s)-1]
	}
	return s, rest
}

// items yields the key and value of each item of a list.
func items(s string) iter.Seq2[string, string] {
	return func(yield func(key, value string) bool) {
		for s != "" {
			var key, value string
			key, value, s = nextItem(s)
			if (key != "" || value != "") && !yield(key, value) {
				return
			}
		}
	}
}

// parseUint reads a number as C does: 0x leads hexadecimal, and 0 octal. Of
// the negative numbers it takes only -1, for 64 ones.
func parseUint(s string) (uint64, bool) {
	base := uint64(10)
	if len(s) > 2 && s[0] == '0' && s[1]|0x20 == 'x' {
		base, s = 16, s[2:]
	} else if len(s) > 1 && s[0] == '0' {
		base = 8
	}
	if len(s) > 15 {
		n, err := strconv.ParseUint(s, int(base), 64)
		return n, err == nil
	}
	var n uint64
	for i := range len(s) {
		d := hexDigit(s[i])
		if d >= base {
			if s == "-1" && base == 10 {
				return 1<<64 - 1, true
			}
			return 0, false
		}
		n = n*base + d
	}
	return n, s != ""
}

// hexDigit returns the value of a digit, or 16 if c is none.
func hexDigit(c byte) uint64 {
	switch {
	case '0' <= c && c <= '9':
		return uint64(c - '0')
	case 'a' <= c|0x20 && c|0x20 <= 'f':
		return uint64(c|0x20-'a') + 10
	}
	return 16
}

// quote makes a user's text safe and short enough for an error message.
func quote(s string) string {
	if len(s) > 60 {
		s = s[:60] + "..."
	}
	return strconv.Quote(s)
}
