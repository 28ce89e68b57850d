package acl

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
)

const (
	priorityField = "PRIORITY"
	packetAction  = "PACKET_ACTION"
	// highestPriority is the most that SONiC's YANG model allows.
	highestPriority = 999_999
)

// A Rule is an entry of an ACL, on a switch or in a file.
type Rule struct {
	Name     string
	Priority int
	// Fields are the matches and actions as they were written.
	Fields []Field
	// Line is where the rule stands in its file, or 0.
	Line int
	// Match and Action spell the fields in one way, so that equal text means equal content.
	// A field that tailor does not know counts as a match, unless its name ends in _ACTION.
	Match, Action string

	terms []term // of the matches that tailor knows
}

// A Field is a match or an action.
type Field struct{ Name, Value string }

// Content is all that a rule says, but for its name and priority.
type Content struct{ Match, Action string }

// Content returns what two rules must share for one to stand in for the other.
func (r *Rule) Content() Content { return Content{r.Match, r.Action} }

func (r *Rule) String() string { return strings.TrimSpace(r.Match + " " + r.Action) }

// NewRule reads an entry of CONFIG_DB. The error is a reason for which the switch would refuse
// it. The rule is returned even then, and a field that cannot be read is taken to match any packet.
func (t *Table) NewRule(name string, hash Hash) (*Rule, error) {
	r := &Rule{Name: name, Fields: make([]Field, 0, len(hash))}
	fault := errors.New("it has no PRIORITY")
	for field, value := range hash {
		if !strings.EqualFold(field, priorityField) {
			r.Fields = append(r.Fields, Field{field, value})
			continue
		}
		priority, err := parseNumber(value, 0, highestPriority)
		r.Priority, fault = int(priority), nil
		if err != nil {
			fault = fmt.Errorf("PRIORITY: %w", err)
		}
	}
	slices.SortFunc(r.Fields, func(a, b Field) int { return strings.Compare(a.Name, b.Name) })
	return r, cmp.Or(t.interpret(r), fault)
}

// plainName returns a field's name as orchagent compares it.
func plainName(field string) string { return strings.ToUpper(strings.TrimSuffix(field, "@")) }

func isAction(name string) bool { return strings.HasSuffix(name, "_ACTION") }

// interpret fills in what a rule's fields mean, and returns the first fault among them.
func (t *Table) interpret(r *Rule) (fault error) {
	var matches, actions []string
	unknown := false
	for i, f := range r.Fields {
		name := plainName(f.Name)
		if slices.ContainsFunc(r.Fields[:i], func(earlier Field) bool { return plainName(earlier.Name) == name }) {
			fault = cmp.Or(fault, fmt.Errorf("%s is given twice", name))
		}
		if isAction(name) {
			action, err := t.spellAction(name, f.Value)
			actions, fault = append(actions, action), cmp.Or(fault, err)
			continue
		}
		known := matchFields[name]
		if known == nil || r.hasMask(name) {
			matches, unknown = append(matches, name+"="+quoteIfOdd(f.Value)), true
			continue
		}
		fault = cmp.Or(fault, t.allows(name))
		if name == "NEXT_HEADER" && t.onlyV6() {
			name, known = "IP_PROTOCOL", matchFields["IP_PROTOCOL"] // orchagent takes them as one there
		}
		parsed, err := known.parse(f.Value)
		if err != nil {
			matches, fault = append(matches, name+"="+quoteIfOdd(f.Value)), cmp.Or(fault, fmt.Errorf("%s: %w", name, err))
			continue
		}
		parsed.name, parsed.place = name, known.place
		r.terms = append(r.terms, parsed)
	}
	for _, term := range r.terms {
		if !t.saysNothing(r, term) {
			matches = append(matches, term.name+"="+term.text)
		}
	}
	slices.Sort(matches)
	slices.Sort(actions)
	r.Match, r.Action = strings.Join(matches, " "), strings.Join(actions, " ")
	switch {
	case fault != nil:
		return fault
	case len(actions) == 0 && !unknown:
		return errors.New("it has no action, such as PACKET_ACTION")
	case len(matches) == 0 && !t.ControlPlane():
		return errors.New(`it has no match; "IP_TYPE": "ANY" matches every packet`)
	case t.Type == "L3V4V6" && r.has("SRC_IP", "DST_IP") && r.has("SRC_IPV6", "DST_IPV6"):
		return errors.New("it matches both IPv4 and IPv6 addresses")
	}
	return nil
}

func (r *Rule) has(names ...string) bool {
	return slices.ContainsFunc(r.terms, func(t term) bool { return slices.Contains(names, t.name) })
}

// hasMask reports whether another field, such as SRC_IP_MASK, changes what the named one means.
func (r *Rule) hasMask(name string) bool {
	return slices.ContainsFunc(r.Fields, func(f Field) bool {
		masked, isMask := strings.CutSuffix(plainName(f.Name), "_MASK")
		return isMask && masked == name
	})
}

// saysNothing reports whether a term is the IP_TYPE that newer releases of acl-loader add to
// each rule with a protocol, where it changes nothing. Rules from older releases then stay.
func (t *Table) saysNothing(r *Rule, added term) bool {
	if added.name != "IP_TYPE" || added.text != "IP" {
		return false
	}
	return t.ControlPlane() || slices.ContainsFunc(r.terms, func(other term) bool {
		return other.name == "ETHER_TYPE" && (other.low == etherIPv4 || other.low == etherIPv6)
	})
}

// allows refuses a match that the table's type has in no release. The switch judges the others.
func (t *Table) allows(match string) error {
	allowed := true
	switch {
	case len(t.Matches) > 0:
		allowed = slices.Contains(t.Matches, match)
	case t.Type == "L3":
		allowed = match != "SRC_IPV6" && match != "DST_IPV6"
	case t.Type == "L3V6":
		allowed = match != "SRC_IP" && match != "DST_IP"
	}
	if !allowed {
		return fmt.Errorf("a table of type %s cannot match %s", t.Type, match)
	}
	return nil
}

func (t *Table) spellAction(name, value string) (string, error) {
	if name != packetAction || t.ControlPlane() { // iptables takes the word as it stands
		return name + "=" + quoteIfOdd(value), nil
	}
	verb, target, hasTarget := strings.Cut(value, ":")
	verb = strings.ToUpper(verb)
	switch {
	case verb == "REDIRECT" && target != "":
		return "REDIRECT_ACTION=" + quoteIfOdd(target), nil
	case verb == "REDIRECT":
		return name + "=" + verb, errors.New("REDIRECT needs a target, as in REDIRECT:Ethernet4")
	case verb == "ACCEPT":
		return name + "=" + verb, errors.New("only a control-plane table knows ACCEPT; write FORWARD")
	case hasTarget:
		verb += ":" + target
	}
	return name + "=" + quoteIfOdd(verb), nil
}

// quoteIfOdd keeps a value from reading as several fields.
func quoteIfOdd(value string) string {
	if value == "" || strings.ContainsFunc(value, func(c rune) bool { return c <= ' ' || c > '~' || c == '"' }) {
		return fmt.Sprintf("%q", value)
	}
	return value
}
