package acl

import (
	"slices"
	"strings"

	"tailor/internal/textfile"
)

// A Policy is what a file wants of a switch.
type Policy struct {
	// Tables are those that the file names and the switch has, with the file's rules.
	Tables []*Table
	// Written counts the rules that the file spells out, which leaves out the default drops.
	Written  int
	Warnings []string
}

// Options say how to read a file.
type Options struct {
	// Only, if not empty, lists the tables to read.
	Only []string
	// Session is where OpenConfig's rules in a mirror table send their packets. The default is
	// acl-loader's: a session whose name starts with "everflow".
	Session string
	// MirrorEgress mirrors packets as they leave, not as they arrive.
	MirrorEgress bool
}

var aclKey = textfile.Pattern(`"(acl|ACL_RULE|ACL_TABLE|PACKET_ACTION)"\s*:`)

// Claims reports whether text is meant as one of SONiC's files, though it may be broken.
func Claims(text []byte) bool {
	start := strings.TrimSpace(string(text[:min(len(text), 4096)]))
	return strings.HasPrefix(start, "{") && aclKey().Match(text)
}

// Read reads OpenConfig or config_db JSON for a switch, whose tables decide what the rules mean.
// It refuses the whole file if the switch is sure to refuse a rule, or if acl-loader would skip one.
func Read(name string, text []byte, on *Config, o Options) (*Policy, error) {
	r := reader{Options: o, file: name, on: on}
	if err := r.read(text); err != nil {
		return nil, inFile(name, err)
	}
	return &r.policy, nil
}

type reader struct {
	Options
	file   string
	on     *Config
	policy Policy
}

func (r *reader) read(text []byte) error {
	root, err := parseJSON(text)
	if err != nil {
		return err
	}
	has := func(key string) bool {
		return slices.ContainsFunc(root.children, func(n node) bool { return n.key == key })
	}
	switch {
	case has("acl"):
		err = r.readOpenConfig(root)
	case has(ruleSection), has(tableSection), root.kind == '{' && len(root.children) == 0:
		err = r.readConfigDB(root)
	case root.kind == '{' && strings.Contains(root.children[0].key, "|"): // Capirca writes only the section
		root.key = ruleSection
		err = r.readConfigDB(node{kind: '{', line: root.line, children: []node{root}})
	default:
		err = fault(root.line, `give an object with the key "acl", as acl-loader reads it, or with "ACL_RULE", as in config_db.json`)
	}
	if err != nil {
		return err
	}
	for _, t := range r.policy.Tables {
		sortRules(t.Rules)
		for i := 1; i < len(t.Rules) && t.ControlPlane(); i++ {
			if a, b := t.Rules[i-1], t.Rules[i]; a.Priority == b.Priority {
				return fault(b.Line, "rules %.60q and %.60q of %s share a priority, and SONiC would keep only one in a control-plane table", a.Name, b.Name, t.Name)
			}
		}
	}
	return nil
}

func (r *reader) wants(table string) bool { return len(r.Only) == 0 || slices.Contains(r.Only, table) }

// table returns the policy's table of a name, which starts empty, or nil if the switch has none.
func (r *reader) table(name string) *Table {
	if i := slices.IndexFunc(r.policy.Tables, func(t *Table) bool { return t.Name == name }); i >= 0 {
		return r.policy.Tables[i]
	}
	if r.on.Tables[name] == nil {
		return nil
	}
	t := *r.on.Tables[name]
	t.Rules = nil
	r.policy.Tables = append(r.policy.Tables, &t)
	return &t
}

func (r *reader) warn(line int, format string, args ...any) {
	r.policy.Warnings = append(r.policy.Warnings, inFile(r.file, fault(line, format, args...)).Error())
}
