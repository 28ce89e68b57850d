package trace

import (
	"bufio"
	"cmp"
	"errors"
	"slices"
	"strconv"
	"strings"

	"tailor/internal/openflow/ofp"
	"tailor/internal/textfile"
)

// beginsLog looks for a message that no dump of flows, ports or tables prints.
func beginsLog(head string) bool {
	// In a transcript of ovs-ofctl, messages are the answers to its commands, or their errors.
	hasOnlyAnswers := !strings.Contains(head, "_FLOW_MOD") || strings.Contains(head, "OFPT_ERROR")
	logged, rules := false, false
	for line := range strings.Lines(head) {
		line = strings.TrimSpace(textfile.Visible(line))
		h, ok := parseHeader(line)
		switch {
		case hasOnlyAnswers && strings.Contains(line, "ofctl") && ofctlCommand().MatchString(line):
			return false
		case strings.HasPrefix(line, "#"):
		case ok && (h.target != "" || !strings.HasSuffix(h.name, "REPLY") || strings.Contains(h.name, "MONITOR")):
			return true
		case isLogLine(line):
			logged = true
		default:
			rules = rules || indexActions(line) < len(line) || !isDumped(line)
		}
	}
	return logged && !rules
}

var ofctlCommand = textfile.Pattern(`ofctl .*\b(?:add|mod|del|dump)-flows?\b`)

// ovsLog reads OpenFlow messages as Open vSwitch prints them: in its debug log,
// and from ovs-ofctl's snoop, monitor, ofp-parse and ofp-parse-pcap.
type ovsLog struct {
	*sessions
	at     origin // of the message being read
	header header
	expect part
	bundle uint32 // that the next message is added to, if expect is bundledMessage

	tableIDs map[link]bool // OpenFlow 1.0 connections whose flow-mods name a table
	bridge   string        // the first that was sent flow-mods
	sawMod   bool          // a flow-mod
	sawEvent bool          // of a monitor
	sawGroup bool
	sent     bool // the last flow-mod was logged by its sender
	warned   map[string]bool
}

// A part is what the next line of a message holds.
type part uint8

const (
	nothing part = iota
	details      // that do not matter
	bundleLine
	bundledMessage
	groupLine
	bundledGroupLine
	monitorEvents
	quotedMessage // which an error repeats
	quotedDetails
)

func readLog(r *Reader, text *bufio.Reader) step {
	l := &ovsLog{sessions: newSessions(r), warned: map[string]bool{}}
	return eachLine(text, l.line).atEnd(l.end)
}

func (l *ovsLog) end() error {
	if !l.sawMod && !l.sawEvent {
		l.warnf(0, `the log holds no flow-mods; Open vSwitch logs them after "ovs-appctl vlog/set vconn:file:dbg"`)
	}
	return l.sessions.end()
}

func (l *ovsLog) warnOnce(text string) {
	if !l.warned[text] {
		l.warned[text] = true
		l.warnf(l.at.line, "%s", text)
	}
}

func (l *ovsLog) line(line string, number int) error {
	l.at.line = number
	for piece := range strings.SplitSeq(line, "#012") { // how syslog writes a newline
		piece, _, _ = strings.Cut(piece, " #") // a bare "#" is part of a name such as unix#7
		piece = strings.TrimSpace(piece)
		if piece == "" || piece[0] == '#' || piece[0] == '`' {
			continue
		}
		if err := l.piece(piece); err != nil {
			return err
		}
	}
	return nil
}

func (l *ovsLog) piece(line string) error {
	h, isHeader := parseHeader(line)
	inner := isHeader && h.prefix == "" && h.xid == l.header.xid
	switch {
	case inner && (l.expect == quotedMessage || (l.expect == quotedDetails && l.header.is("BUNDLE_ADD_MESSAGE"))):
		if l.expect == quotedMessage && h.is("FLOW_MOD") {
			l.refused(l.at, h.xid, true)
		}
		l.header, l.expect = h, quotedDetails
		return nil
	case isHeader && h.prefix == "" && l.expect == bundledMessage:
		return l.bundled(h)
	case isHeader:
		l.begin(h)
		return nil
	}
	return l.continued(line)
}

// begin reads the first line of a message.
func (l *ovsLog) begin(h header) {
	if l.expect == bundleLine || l.expect == bundledMessage || l.expect == groupLine || l.expect == bundledGroupLine {
		l.fail(l.at, errors.New("the message before this one lacks its other lines; do not filter the log line by line"))
	}
	if h.prefix != "" {
		l.at.time, l.at.connection = parseTime(h.prefix, l.at.time), h.target
	}
	l.header, l.expect = h, details
	switch {
	case h.failed:
		l.expect = quotedDetails
	case h.is("FLOW_MOD"):
		l.deliver(l.at, l.flowMod(h))
	case h.is("BUNDLE_ADD_MESSAGE"), h.is("BUNDLE_CONTROL"):
		l.expect = bundleLine
	case h.is("GROUP_MOD"):
		l.expect, l.sawGroup = groupLine, true
	case h.is("ERROR"):
		l.refused(l.at, h.xid, false)
		l.expect = quotedMessage
	case h.is("FLOW_MONITOR REPLY") && h.target == "" && !l.sawMod: // else it would repeat the flow-mods
		l.expect = monitorEvents
	case h.is("FLOW_MONITOR_PAUSED"):
		l.warnOnce("the monitor fell behind here, so it missed changes")
	case h.is("HELLO"):
		l.restart(l.at)
		delete(l.tableIDs, l.at.link())
	case h.is("FEATURES_REPLY"):
		dpid, _ := strconv.ParseUint(valueOf(h.body, "dpid:"), 16, 64)
		l.identify(l.at.from, dpid)
	case h.is("FLOW_MOD_TABLE_ID"):
		remember(&l.tableIDs, l.at.link(), strings.EqualFold(h.body, "enable"), maxConnections)
	case h.is("METER_MOD"):
		l.deliver(l.at, printedDelete(ofp.TypeMeterMod, h.body))
	case h.is("BARRIER_REQUEST") && l.wanted(ofp.TypeBarrierRequest, l.at):
		l.deliver(l.at, entry{Event: Event{Kind: Barrier}})
	case h.toSwitch() && l.wanted(ofp.TypeUnknown, l.at):
		l.deliver(l.at, entry{Event: Event{Kind: Message}})
	}
}

// bundled reads the first line of a message that is added to a bundle.
func (l *ovsLog) bundled(h header) error {
	l.expect = details
	e := entry{Event: Event{Kind: Message}}
	switch {
	case h.is("FLOW_MOD"):
		e = l.flowMod(h)
	case h.is("METER_MOD"):
		e = printedDelete(ofp.TypeMeterMod, h.body)
	case h.is("GROUP_MOD"):
		l.expect, l.sawGroup = bundledGroupLine, true
		return nil
	}
	return l.add(l.at, l.bundle, e)
}

// continued reads a line that starts no message.
func (l *ovsLog) continued(line string) error {
	expected := l.expect
	switch {
	case l.aside(line):
	case expected == bundleLine:
		l.bundleLine(line)
	case expected == groupLine:
		l.expect = details
		l.deliver(l.at, printedDelete(ofp.TypeGroupMod, line))
	case expected == bundledGroupLine:
		l.expect = details
		return l.add(l.at, l.bundle, printedDelete(ofp.TypeGroupMod, line))
	case expected == monitorEvents:
		l.monitorEvent(line)
	case expected == quotedMessage:
		l.expect = details
	case strings.Contains(strings.ToUpper(line), "_FLOW_MOD ("):
		l.fail(l.at, errors.New("the header of this flow-mod is damaged"))
	case expected == nothing && !hexDump().MatchString(line):
		l.warnf(l.at.line, "left out a line that belongs to no message: %.60q", line)
	}
	return nil
}

var (
	logLine    = textfile.Pattern(`(?i)\|\w+(?:\(\w+\))?\|(?:DBG|INFO|WARN|ERR|EMER)\|`)
	logDropped = textfile.Pattern(`(?i)\|vconn\|DBG\|Dropped \d+ log messages`)
	logBridge  = textfile.Pattern(`\|connmgr\|INFO\|(\S+)<->\S+: \d+ flow_mods`)
	pcapRoute  = textfile.Pattern(`^(.*?)([\d.]+)\.(\d+) +> +([\d.]+)\.(\d+):$`)
	hexDump    = textfile.Pattern(`(?i)^[0-9a-f]{8} +[0-9a-f]{2}[ -]`)
)

func isLogLine(line string) bool { return strings.Contains(line, "|") && logLine().MatchString(line) }

// aside reads a line that stands between messages, and reports whether it is one.
func (l *ovsLog) aside(line string) bool {
	if strings.HasSuffix(line, ":") {
		if m := pcapRoute().FindStringSubmatch(line); m != nil {
			l.at.time, l.at.from, l.at.to = parseTime(m[1], l.at.time), m[2]+":"+m[3], m[4]+":"+m[5]
			l.expect = details
			return true
		}
	}
	if !isLogLine(line) || strings.Contains(strings.ToUpper(line), "_FLOW_MOD (") {
		return false
	}
	if logDropped().MatchString(line) {
		l.warnOnce(`Open vSwitch left messages out of its log here; stop that with "ovs-appctl vlog/disable-rate-limit vconn"`)
	}
	if m := logBridge().FindStringSubmatch(line); m != nil {
		l.bridge = cmp.Or(l.bridge, m[1])
		if m[1] != l.bridge {
			l.warnOnce(`the log mixes the flow-mods of several bridges, and they are replayed as one; use "ovs-ofctl snoop" on one bridge`)
		}
	}
	if l.expect == nothing || l.expect == monitorEvents {
		l.expect = details
	}
	return true
}

var bundleOps = []string{
	"OPEN_REQUEST", "OPEN_REPLY", "CLOSE_REQUEST", "CLOSE_REPLY",
	"COMMIT_REQUEST", "COMMIT_REPLY", "DISCARD_REQUEST", "DISCARD_REPLY",
}

// bundleLine reads a line such as "bundle_id=0x1 type=COMMIT_REQUEST flags=atomic".
func (l *ovsLog) bundleLine(line string) {
	l.expect = details
	id, err := strconv.ParseUint(valueOf(line, "bundle_id="), 0, 32)
	op := slices.Index(bundleOps, strings.ToUpper(valueOf(line, "type=")))
	switch {
	case err == nil && l.header.is("BUNDLE_ADD_MESSAGE"):
		l.bundle, l.expect = uint32(id), bundledMessage
	case err == nil && op >= 0:
		l.control(l.at, ofp.BundleControl{ID: uint32(id), Op: ofp.BundleOp(op)}, l.header.xid)
	default:
		l.fail(l.at, errors.New(`a bundle message needs "bundle_id=" on its second line, and a control message "type=" too`))
	}
}
