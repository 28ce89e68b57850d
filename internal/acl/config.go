// Package acl knows SONiC's access control lists: the files that its users keep, the tables and
// rules of its CONFIG_DB, what a rule means, and which rules overlap. It does no I/O.
package acl

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
)

// The sections of CONFIG_DB that tailor reads. A key there is SECTION|NAME, and a rule's is ACL_RULE|TABLE|NAME.
const (
	tableSection   = "ACL_TABLE"
	typeSection    = "ACL_TABLE_TYPE"
	ruleSection    = "ACL_RULE"
	sessionSection = "MIRROR_SESSION"
)

// Sections lists those that [NewConfig] needs.
var Sections = []string{tableSection, typeSection, ruleSection, sessionSection}

// A Hash is one entry of CONFIG_DB. The name of a list ends in "@", and commas separate its values.
type Hash = map[string]string

// A Config is what a switch's CONFIG_DB says about ACLs.
type Config struct {
	Tables   map[string]*Table
	Sessions []string // mirror sessions, sorted
}

// A Table is an ACL.
type Table struct {
	Name string
	// Type is in capitals, such as L3 or CTRLPLANE.
	Type   string
	Egress bool
	// Matches are the fields that a type of the user's own allows. A built-in type has none listed.
	Matches []string
	// Rules are sorted by falling priority.
	Rules []*Rule
}

// ControlPlane reports whether the table becomes iptables rules, and so never reaches the chip.
func (t *Table) ControlPlane() bool { return t.Type == "CTRLPLANE" }

func (t *Table) mirrors() bool { return strings.HasPrefix(t.Type, "MIRROR") }
func (t *Table) onlyV6() bool  { return t.Type == "L3V6" || t.Type == "MIRRORV6" }

// NewConfig reads the entries of CONFIG_DB, by their keys. It takes every rule, valid or not.
func NewConfig(entries map[string]Hash) *Config {
	c := &Config{Tables: map[string]*Table{}}
	for key, hash := range entries {
		switch section, name, _ := strings.Cut(key, "|"); section {
		case sessionSection:
			c.Sessions = append(c.Sessions, name)
		case tableSection:
			kind := lookUp(hash, "type")
			t := &Table{Name: name, Type: strings.ToUpper(kind), Egress: strings.EqualFold(lookUp(hash, "stage"), "egress")}
			t.Matches = strings.FieldsFunc(strings.ToUpper(lookUp(entries[typeSection+"|"+kind], "matches")), isListSeparator)
			c.Tables[name] = t
		}
	}
	for key, hash := range entries {
		rest, isRule := strings.CutPrefix(key, ruleSection+"|")
		table, name, _ := strings.Cut(rest, "|")
		if t := c.Tables[table]; isRule && t != nil {
			r, _ := t.NewRule(name, hash) // the switch has judged it
			t.Rules = append(t.Rules, r)
		}
	}
	for _, t := range c.Tables {
		sortRules(t.Rules)
	}
	slices.Sort(c.Sessions)
	return c
}

func isListSeparator(c rune) bool { return c == ',' || c == ' ' }

// lookUp finds a field as orchagent does: in any letter case, and as a list or not.
func lookUp(hash Hash, name string) string {
	for field, value := range hash {
		if strings.EqualFold(strings.TrimSuffix(field, "@"), name) {
			return value
		}
	}
	return ""
}

func sortRules(rules []*Rule) {
	slices.SortFunc(rules, func(a, b *Rule) int {
		return cmp.Or(cmp.Compare(b.Priority, a.Priority), cmp.Compare(a.Line, b.Line), strings.Compare(a.Name, b.Name))
	})
}

// RuleKey returns a rule's key in CONFIG_DB.
func RuleKey(table, name string) string { return ruleSection + "|" + table + "|" + name }

// Hash returns the rule's entry in CONFIG_DB, with the given priority.
func (r *Rule) Hash(priority int) Hash {
	hash := Hash{priorityField: strconv.Itoa(priority)}
	for _, f := range r.Fields {
		hash[f.Name] = f.Value
	}
	return hash
}
