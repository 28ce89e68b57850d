package trace

import (
	"errors"
	"strings"

	"tailor/flow"
	"tailor/internal/textfile"
)

// unwrap returns a dumped rule together with the lines that it was wrapped
// onto: by a terminal, at any character, or by a mail program, at a space.
func (t *transcript) unwrap(first string, number int) (string, error) {
	rule, last := undecorate(strings.TrimSpace(first)), first
	quoted := strings.HasPrefix(strings.TrimSpace(first), ">") // as in a reply to a mail
	for len(rule) < textfile.MaxLine {
		raw := t.lines.peek()
		next := strings.TrimSpace(raw)
		if quoted {
			next = strings.TrimLeft(next, "> ")
		}
		if next == "" || isStatistics(raw) || !t.continues(rule, last, next) {
			if t.mayBeTail(rule, last, next) {
				t.lines.take()
				return "", errors.New("cannot tell whether the next line is the end of this rule; join them, or put a blank line between")
			}
			break
		}
		t.lines.take()
		t.warnOnce(number, "a rule that runs over several lines is joined, here and below")
		if strings.HasPrefix(next, "actions=") || endsInFlag().MatchString(rule) {
			rule += " "
		}
		rule, t.wrapWidth, last = rule+next, len(last), raw
	}
	t.longestLine = max(t.longestLine, len(first))
	if strings.Contains(rule, " <") {
		rule = remark().ReplaceAllString(rule, "")
	}
	return rule, nil
}

var (
	endsInFlag = textfile.Pattern(`(?:send_flow_rem|check_overlap|reset_counts|no_packet_counts|no_byte_counts)$`)
	// fragment matches a line that has only the characters of a rule.
	fragment = textfile.Pattern(`^[\w"=:,.()\[\]/+|> -]+$`)
	remark   = textfile.Pattern(` +<[-=<]+.*$`) // as in "<-- this one"
	// moreActions matches the end of an action and the start of another, or a controller's arguments.
	moreActions = textfile.Pattern(`^[\w.:()\[\]>-]*,[a-zA-Z]|^:\d+$|^\(\w+=`)
	digits      = textfile.Pattern(`^x?[0-9a-f]+$`)
	endsInDigit = textfile.Pattern(`[:=](?:0x)?[0-9a-f]+$`)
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
	if strings.Contains(strings.ReplaceAll(next, ", ", ","), " ") || indexActions(next) < len(next) {
		return false // actions have no spaces, and a rule has them once
	}
	isOpen := strings.ContainsAny(rule[len(rule)-1:], ",=:->_") || strings.Count(rule, `"`)%2 == 1 ||
		strings.Count(rule, "(") > strings.Count(rule, ")") || strings.Count(rule, "[") > strings.Count(rule, "]")
	switch {
	case isOpen || next[0] == ',':
		return true
	case len(last) < minWrapWidth:
		return false
	case !hasWholeActions(rule):
		return hasWholeActions(rule+next) || len(next) >= len(last)-1 || moreActions().MatchString(next)
	}
	isAtMargin := len(last) == t.wrapWidth && digits().MatchString(next) && endsInDigit().MatchString(rule)
	return isAtMargin || moreActions().MatchString(next)
}

// mayBeTail reports whether next could as well be the last digits of a whole rule as a line of its own.
func (t *transcript) mayBeTail(rule, last, next string) bool {
	couldBeWrapped := len(last) >= max(minWrapWidth, t.longestLine) && t.wrapWidth == 0
	return next != "" && couldBeWrapped && digits().MatchString(next) && endsInDigit().MatchString(rule)
}

func hasWholeActions(rule string) bool {
	_, actions, _ := strings.Cut(rule[indexActions(rule):], "=")
	_, err := flow.ParseActions(actions)
	return err == nil
}
