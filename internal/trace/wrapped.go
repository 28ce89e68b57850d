package trace

import (
	"strings"

	"tailor/internal/textfile"
)

// unwrap returns a dumped rule together with the lines that it was wrapped
// onto: by a terminal, at any character, or by a mail program, at a space.
func (t *transcript) unwrap(first string, number int) string {
	rule, last := undecorate(strings.TrimSpace(first)), first
	quoted := strings.HasPrefix(strings.TrimSpace(first), ">") // as in a reply to a mail
	for len(rule) < textfile.MaxLine {
		raw := t.lines.peek()
		next := strings.TrimSpace(raw)
		if quoted {
			next = strings.TrimLeft(next, "> ")
		}
		if next == "" || isStatistics(raw) || !t.continues(rule, last, next) {
			break
		}
		t.lines.take()
		t.warnOnce(number, "a rule that runs over several lines is joined, here and below")
		if strings.HasPrefix(next, "actions=") || endsInFlag().MatchString(rule) {
			rule += " "
		}
		rule, t.wrapWidth, last = rule+next, len(last), raw
	}
	return rule
}

var (
	endsInFlag = textfile.Pattern(`(?:send_flow_rem|check_overlap|reset_counts|no_packet_counts|no_byte_counts)$`)
	// fragment matches a line that has only the characters of a rule.
	fragment = textfile.Pattern(`^[\w"=:,.()\[\]/+|> -]+$`)
	// notFragment matches single words that stand between dumps: rulers, titles and prompts.
	notFragment = textfile.Pattern(`^[-=.]+$|^[\w.-]+:$|^[\w.-]*>$|^https?:`)
	wholeAction = textfile.Pattern(`[=,:](?:NORMAL|FLOOD|CONTROLLER|LOCAL|IN_PORT|ALL|drop|strip_vlan|pop_vlan|dec_ttl)$`)
)

// minWrapWidth is the narrowest that a terminal or a mail is taken to be.
const minWrapWidth = 60

// continues reports whether next is the rest of a rule, whose last line so far is last.
func (t *transcript) continues(rule, last, next string) bool {
	if !fragment().MatchString(next) {
		return false
	}
	if indexActions(rule) == len(rule) {
		return !hasProse(next) && (strings.ContainsAny(next, ",=") || !strings.Contains(next, " "))
	}
	isOpen := strings.ContainsAny(rule[len(rule)-1:], ",=:-([_") || strings.HasSuffix(rule, "->") ||
		strings.Count(rule, "(") > strings.Count(rule, ")") || strings.Count(rule, "[") > strings.Count(rule, "]")
	switch {
	case strings.Contains(strings.ReplaceAll(next, ", ", ","), " "), indexActions(next) < len(next): // actions have no spaces
		return false
	case isOpen || strings.ContainsAny(next[:1], ",:("):
		return true
	case len(last) < minWrapWidth || notFragment().MatchString(next) || wholeAction().MatchString(rule):
		return false
	}
	return len(last) == t.wrapWidth || wholeAction().MatchString(rule+next) || strings.ContainsAny(next, ",:()[]") || isNumber(next)
}
