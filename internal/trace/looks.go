package trace

import (
	"slices"
	"strings"

	"tailor/flow"
	"tailor/internal/textfile"
)

// This file tells what a line of a transcript is, by its looks alone.

// firstWord returns the name that a line starts with.
func firstWord(line string) string {
	end := 0
	for end < len(line) && isWordByte(line[end]) {
		end++
	}
	return line[:end]
}

// startsWithKeyword reports whether a line starts with a word of flow text.
func startsWithKeyword(line string) bool {
	word := firstWord(line)
	switch word {
	case "add", "priority", "cookie", "table", "delete", "delete_strict", "modify", "modify_strict", "barrier",
		"actions", "action", "table_id", "duration", "n_packets", "idle_timeout", "hard_timeout", "send_flow_rem", "check_overlap", "reset_counts",
		"ip", "ipv6", "tcp", "udp", "icmp", "sctp", "tcp6", "udp6", "icmp6", "arp", "mpls", "dl_vlan":
		return true
	}
	if lower := strings.ToLower(word); lower != word {
		return startsWithKeyword(lower)
	}
	return flow.FieldByName(word) != nil
}

// isWholeRule reports whether a line that starts with a keyword is surely meant as a mod or a barrier.
func isWholeRule(line string) bool {
	word := firstWord(line)
	rest := strings.TrimSpace(line[len(word):])
	switch {
	case strings.EqualFold(word, "barrier"):
		return strings.Trim(uncomment(rest), ",;") == ""
	case hasPrefixFold(word, "delete"):
		return uncomment(rest) == "" || rest[0] == ',' || (startsWithKeyword(rest) && !hasProse(rest))
	}
	actions := indexActions(line)
	switch {
	case actions == len(line), opensBracket(line[actions:]):
		return false
	case rest[0] == '=' || rest[0] == ',':
		return true
	}
	match := line[:actions]
	quotes := strings.IndexByte(match, '`') >= 0 || strings.IndexByte(match, '\'') >= 0
	return startsWithKeyword(rest) && !quotes && !strings.Contains(match, "ofctl")
}

// opensBracket reports whether "actions=" is followed by a bracket, as in OVN's logical flows and in Python.
func opensBracket(actions string) bool {
	_, value, _ := strings.Cut(actions, "=")
	value = strings.TrimLeft(value, " ")
	return value != "" && (value[0] == '(' || value[0] == '[')
}

// isStatistics reports whether a line has what only a dump prints before a rule.
func isStatistics(line string) bool {
	head := line[:min(len(line), 65)] // a duration comes early, and few rules have a "u" there
	for u := indexLetter(head, 0, 'u'); u >= 0; u = indexLetter(head, u+1, 'u') {
		at := max(u-1, 0)
		if hasPrefixFold(line[at:], "duration") && past(line, at+len("duration"), '=') > 0 {
			return dumpStart().MatchString(line[:at])
		}
	}
	return hasPrefixFold(strings.TrimSpace(line), "duration=")
}

var (
	// dumpStart matches what may come before a dumped rule's duration, with the marks that notes and pagers add.
	dumpStart = textfile.Pattern(`(?i)^[\s>*+|\d.:)-]*(?:(?:cookie|table_id) *= *\w+[\s,]+)?$`)
	// ellipsis matches a line that stands for others: dots, or words such as "20 more flows" and "output omitted".
	ellipsis = textfile.Pattern(`(?i)^[\s\[(<.…*-]*(?:\.\.|\. \.|[…⋮]|etc|snip+(?:ed)?` +
		`|(?:(?:\d+|output|lines|flows|rules|rest|other|more) )*(?:truncated|omitted|skipped)(?: for brevity)?` +
		`|(?:and )?(?:\d+|many) more(?: \w+)?)[\s\])>.…*-]*$`)
	prose = textfile.Pattern(`(?:^|\s)(?:[\pL']+[:,]?\s+){3}`)
	// otherOutput matches lines with actions that are no rules: groups, packet
	// traces, OVN's logical flows, Python and the flow-mod that an error repeats.
	otherOutput = textfile.Pattern(`(?i)\b(?:group_id|bucket) *=|^(?:OpenFlow actions|Rule:|Datapath actions|(?:OFP|NX)T_FLOW_MOD )|\bactions? *= *[(\[]|\bpacket[_-]out\b|, priority \d`)
	// misspelt matches a line with the shape of a rule, whatever its keys.
	misspelt     = textfile.Pattern(`^\w+=\S*,(?:ip|arp|tcp|udp|icmp)[,\s].*=`)
	ruleKey      = textfile.Pattern(`(?i)\b(?:n_packets|priority|in_port|cookie|table|[dn][lw]_(?:src|dst|type))=`)
	mentionsMod  = textfile.Pattern(`\b(?:add-flows?|mod-flows|del-flows|replace-flows)\b|/flowentry/|/wm/static|/onos/v1/flows`)
	quotedCode   = textfile.Pattern("`[^`]*`")
	leadingMarks = textfile.Pattern(`^(?:[-*+•] +|\d+[.)] +|> +|<(?:pre|code)>)+`)
	closingTags  = textfile.Pattern(`(?:</(?:pre|code)>|<br ?/?>)+$`)
)

func hasProse(text string) bool { return prose().MatchString(uncomment(text) + " ") }

// looksLikeRule reports whether a line is a rule, or a damaged one, rather than text that mentions one.
func looksLikeRule(line string) bool {
	line = quotedCode().ReplaceAllString(uncomment(line), "")
	actions := indexActions(line)
	head := line[:actions]
	switch {
	case otherOutput().MatchString(line), datapathFlow().MatchString(line):
		return false
	case misspelt().MatchString(line):
		return true
	case actions == len(line): // it may have been cut short
		return startsWithKeyword(line) && strings.Contains(line, ",") && ruleKey().MatchString(line) && !hasProse(line)
	case mentionsMod().MatchString(head):
		return true
	}
	return ruleKey().MatchString(head) || (!hasProse(head) && !hasProse(line[actions:]) && strings.ContainsAny(head, "=,"))
}

// undecorate takes off what Markdown or HTML puts around a line of code.
func undecorate(line string) string {
	line = leadingMarks().ReplaceAllString(line, "")
	if strings.HasSuffix(line, ">") {
		line = closingTags().ReplaceAllString(line, "")
	}
	for _, mark := range []string{"**", "```", "`"} {
		inner, opens := strings.CutPrefix(line, mark)
		inner, closes := strings.CutSuffix(inner, mark)
		if opens && closes && !strings.Contains(inner, mark) {
			line = strings.TrimSpace(inner)
		}
	}
	return line
}

// isOtherText reports whether a line is a sentence or a command, and so not even a damaged rule.
func isOtherText(line string) bool {
	return !startsWithKeyword(line) && indexActions(line) == len(line) && twoWords().MatchString(line)
}

var twoWords = textfile.Pattern(`^[^\s=,]+,? +[^\s=]`)

// isWithinText reports whether a line that looks like a rule is a row of a Markdown table, or a sentence.
func isWithinText(line string) bool {
	isRow := strings.HasPrefix(line, "|") && strings.HasSuffix(line, "|")
	return isRow || (!startsWithKeyword(line) && !mentionsMod().MatchString(line) && hasProse(line[:indexActions(line)]))
}

// quotesRule reports whether a line has a whole rule, with a match, between backquotes.
func quotesRule(line string) bool {
	return slices.ContainsFunc(quotedCode().FindAllString(line, -1), func(quoted string) bool {
		code := strings.Trim(quoted, "` ")
		return indexActions(code) > 0 && startsWithKeyword(code) && isWholeRule(code)
	})
}
