package trace

import (
	"strconv"
	"strings"
	"time"

	"tailor/internal/openflow/ofp"
	"tailor/internal/textfile"
)

// A header is the first line of a printed message, as in
//
//	2026-01-31T12:00:00.123Z|00072|vconn|DBG|unix#22: received: OFPT_FLOW_MOD (OF1.3) (xid=0x2): ADD ...
type header struct {
	prefix  string // all before the name
	target  string // the connection, in a log
	sent    bool   // by the log's writer
	failed  bool   // to be sent
	name    string // in upper case, without "OFPT_" or the like; a statistics message ends in " REQUEST" or " REPLY"
	version ofp.Version
	xid     uint32
	body    string
}

func (h header) is(name string) bool { return h.name == name }

func parseHeader(line string) (h header, ok bool) {
	at := strings.Index(line, "(xid=")
	if at < 0 {
		at = strings.Index(line, "(XID=")
		if at < 0 {
			return h, false
		}
	}
	xid, body, ok := strings.Cut(line[at+len("(xid="):], ")")
	n, err := strconv.ParseUint(xid, 0, 32)
	h.xid, h.body, h.version = uint32(n), strings.TrimLeft(body, ": \t"), ofp.V10

	rest, word := lastWord(line[:at])
	if len(word) == len("(OF1.3)") && hasPrefixFold(word, "(OF1.") {
		h.version += ofp.Version(word[5] - '0')
		rest, word = lastWord(rest)
	}
	if strings.EqualFold(word, "request") || strings.EqualFold(word, "reply") {
		kind := word
		rest, word = lastWord(rest)
		word += " " + kind
	}
	family, name, _ := strings.Cut(strings.ToUpper(word), "_")
	switch family {
	case "OFPT", "OFPST", "NXT", "NXST", "ONFT", "ONFST":
	default:
		return h, false
	}
	h.name, h.prefix = name, strings.TrimSpace(rest)
	h.parsePrefix()
	return h, ok && err == nil
}

// parsePrefix finds the connection in "...|TARGET: received:" or "...|TARGET: sent (Success):".
func (h *header) parsePrefix() {
	text := h.prefix[strings.LastIndexByte(h.prefix, '|')+1:]
	target, verb, _ := strings.Cut(text, ": ")
	verb = strings.TrimSpace(verb)
	if hasPrefixFold(verb, "received") || hasPrefixFold(verb, "sent") {
		h.target, h.sent = target, hasPrefixFold(verb, "sent")
		h.failed = h.sent && !strings.Contains(strings.ToLower(verb), "success")
	}
}

func lastWord(s string) (rest, word string) {
	s = strings.TrimRight(s, " \t")
	i := len(s)
	for i > 0 && s[i-1] != ' ' && s[i-1] != '\t' {
		i--
	}
	return s[:i], s[i:]
}

// toSwitch reports whether only a controller sends the message.
func (h header) toSwitch() bool {
	if strings.HasPrefix(h.name, "ECHO") || strings.HasSuffix(h.name, "REPLY") || strings.HasSuffix(h.name, "_STATUS") {
		return false
	}
	switch h.name {
	case "PACKET_IN", "PACKET_IN2", "FLOW_REMOVED", "REQUESTFORWARD", "FLOW_MONITOR_RESUMED":
		return false
	}
	return true
}

// valueOf returns the word that follows key in a line.
func valueOf(line, key string) string {
	_, value, _ := strings.Cut(strings.ToLower(line), key)
	if end := strings.IndexAny(value, " \t,"); end >= 0 {
		return value[:end]
	}
	return value
}

var clock = textfile.Pattern(`^(?:(\d{4}-\d\d-\d\d)[Tt ] *|([A-Za-z]{3} +\d\d?) +)?(\d\d:\d\d:\d\d(?:\.\d+)?)`)

// parseTime returns the time at the start of a line, or previous if there is
// none. Only differences between times matter, so a missing date is made up.
func parseTime(prefix string, previous time.Time) time.Time {
	if stamp, _, ok := strings.Cut(prefix, "|"); ok {
		if t, err := time.Parse(time.RFC3339, stamp); err == nil {
			return t
		}
	}
	m := clock().FindStringSubmatch(prefix)
	if m == nil {
		return previous
	}
	layout, date := time.DateOnly, m[1]
	switch {
	case m[2] != "":
		layout, date = "2006 Jan _2", "2000 "+m[2]
	case date == "" && previous.IsZero():
		date = "2000-01-01"
	case date == "":
		date = previous.Format(time.DateOnly)
	}
	t, err := time.Parse(layout+" "+time.TimeOnly, date+" "+m[3])
	switch {
	case err != nil:
		return previous
	case m[1]+m[2] == "" && previous.Sub(t) > 12*time.Hour: // midnight has passed
		return t.AddDate(0, 0, 1)
	}
	return t
}
