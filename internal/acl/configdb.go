package acl

import (
	"slices"
	"strings"
)

// ReadConfig reads a saved config_db.json as the state of a switch.
func ReadConfig(name string, text []byte) (*Config, error) {
	root, err := parseJSON(text)
	if err != nil {
		return nil, inFile(name, err)
	}
	entries := map[string]Hash{}
	err = eachEntry(root, Sections, func(section string, entry node, hash Hash) error {
		entries[section+"|"+entry.key] = hash
		return nil
	})
	if err != nil {
		return nil, inFile(name, err)
	}
	c := NewConfig(entries)
	if len(c.Tables) == 0 {
		return nil, inFile(name, fault(0, "it has no ACL_TABLE; give the file that \"config save\" writes"))
	}
	return c, nil
}

// eachEntry visits the entries of some sections of config_db JSON, as "config load" would store them.
func eachEntry(root node, wanted []string, visit func(section string, entry node, hash Hash) error) error {
	sections, err := root.members()
	if err != nil {
		return err
	}
	for _, section := range sections {
		if !slices.Contains(wanted, section.key) {
			continue
		}
		entries, err := section.members()
		if err != nil {
			return err
		}
		for _, entry := range entries {
			hash, err := hashOf(entry)
			if err != nil {
				return err
			}
			if err := visit(section.key, entry, hash); err != nil {
				return err
			}
		}
	}
	return nil
}

func hashOf(entry node) (Hash, error) {
	fields, err := entry.members()
	if err != nil {
		return nil, err
	}
	hash := make(Hash, len(fields))
	for _, f := range fields {
		words, err := f.words()
		if err != nil {
			return nil, err
		}
		if f.kind == '[' {
			f.key += "@"
		}
		hash[f.key] = strings.Join(words, ",")
	}
	return hash, nil
}

// readConfigDB takes the rules of ACL_RULE. A table that only ACL_TABLE names is wanted empty.
func (r *reader) readConfigDB(root node) error {
	return eachEntry(root, []string{tableSection, ruleSection}, func(section string, entry node, hash Hash) error {
		table, name, _ := strings.Cut(entry.key, "|")
		if !r.wants(table) {
			return nil
		}
		t := r.table(table)
		switch {
		case section == tableSection:
			return nil
		case name == "" || strings.Contains(name, "|"):
			return fault(entry.line, "the key of a rule is TABLE|NAME, not %.60q", entry.key)
		case t == nil:
			return fault(entry.line, "rule %.60q: the switch has no table %.60q; create it with \"config acl add table\", or choose others with --table", name, table)
		}
		rule, err := t.NewRule(name, hash)
		if err != nil {
			return fault(entry.line, "rule %.60q of %s: %w", name, table, err)
		}
		rule.Line, t.Rules = entry.line, append(t.Rules, rule)
		r.policy.Written++
		return nil
	})
}
