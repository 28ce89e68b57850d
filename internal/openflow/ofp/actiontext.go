package ofp

import (
	"encoding/hex"
	"iter"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

const separators = ", \t\r\n"

// items yields the name and the argument of each name, name:arg, name=arg and
// name(arg) in a list. What follows a closing parenthesis stays with the
// argument: check_pkt_larger(9)->reg0[0] has "9)->reg0[0]".
func (w *actionWriter) items(list string) iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		for w.err == nil {
			list = strings.TrimLeft(list, separators)
			if list == "" {
				return
			}
			end := itemEnd(list)
			if end < 0 {
				w.failf("unbalanced parentheses in %q", list)
				return
			}
			name, arg := list[:end], ""
			if i := strings.IndexAny(name, ":=("); i >= 0 {
				arg = name[i+1:]
				if name[i] == '(' {
					arg = strings.TrimSuffix(arg, ")")
				}
				name = name[:i]
			}
			list = list[end:]
			if !yield(name, arg) {
				return
			}
		}
	}
}

// itemEnd returns the length of the first item, or -1 if its parentheses do not pair up.
func itemEnd(list string) int {
	depth := 0
	for i := range len(list) {
		switch c := list[i]; {
		case c == '(':
			depth++
		case c == ')':
			depth--
			if depth < 0 {
				return -1
			}
		case depth == 0 && strings.IndexByte(separators, c) >= 0:
			return i
		}
	}
	if depth > 0 {
		return -1
	}
	return len(list)
}

// split returns the n comma-separated parts of an argument.
func (w *actionWriter) split(arg string, n int) []string {
	parts := strings.FieldsFunc(arg, func(r rune) bool { return strings.ContainsRune(separators, r) })
	if len(parts) != n {
		w.failf("needs %d arguments, not %d", n, len(parts))
		return make([]string, n)
	}
	return parts
}

func (w *actionWriter) number(s string, bits int) uint64 {
	if s == "-1" && bits == 64 {
		return 1<<64 - 1
	}
	n, err := strconv.ParseUint(strings.TrimSpace(s), 0, bits)
	if err != nil {
		w.failf("%q is not a number from 0 to %d", s, uint64(1)<<bits-1)
	}
	return n
}

func (w *actionWriter) u8(s string) uint8   { return uint8(w.number(s, 8)) }
func (w *actionWriter) u16(s string) uint16 { return uint16(w.number(s, 16)) }
func (w *actionWriter) u32(s string) uint32 { return uint32(w.number(s, 32)) }

func (w *actionWriter) argument(a argument, s string) (n uint64) {
	switch a.notation {
	case ethernet:
		for _, octet := range w.split(strings.ReplaceAll(s, ":", ","), 6) {
			n = n<<8 | w.number("0x"+octet, 8)
		}
		return n
	case ipv4:
		addr, err := netip.ParseAddr(s)
		if err != nil || !addr.Is4() {
			w.failf("%q is not an IPv4 address", s)
		}
		return uintOf(addr.AsSlice())
	default:
		return w.number(s, a.bits)
	}
}

// choice returns the position of s among names.
func (w *actionWriter) choice(s string, names []string) uint16 {
	i := slices.Index(names, strings.ToLower(s))
	if i < 0 {
		w.failf("%q is not one of %s", s, strings.Join(names, ", "))
	}
	return uint16(i)
}

// hexBytes reads bytes in hexadecimal, with or without dots between them.
func (w *actionWriter) hexBytes(s string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(strings.TrimPrefix(s, "0x"), ".", ""))
	if err != nil {
		w.failf("%q is not a sequence of hexadecimal bytes", s)
	}
	return b
}

// parsePort reads a port's number or reserved name.
func parsePort(s string) (uint32, bool) {
	value, _, err := inPort.Parse(strings.TrimSpace(s))
	return uint32(uintOf(value)), err == nil
}

func (w *actionWriter) port(s string) uint32 {
	port, ok := parsePort(s)
	if !ok {
		w.failf("%q is not a port number; a port's name means nothing on the wire", s)
	}
	return port
}

func (w *actionWriter) port16(s string) uint16 {
	port, ok := narrowPort(w.port(s))
	if !ok {
		w.failf("port %s does not fit in the 16 bits that the action has for it", s)
	}
	return port
}

func (w *actionWriter) unknownOption(name string) { w.failf("unknown option %q", name) }
