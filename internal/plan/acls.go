package plan

import (
	"cmp"
	"context"
	"fmt"
	"path"
	"slices"
	"strings"

	"tailor/flow"
	"tailor/internal/acl"
	"tailor/internal/device/sonic"
	"tailor/profiles"
)

// blockRules starts the names of null_route_helper's rules, which must stay on top.
const blockRules = "BLOCK_RULE_"

// ACLs is the [Job] of SONiC's access control lists. tailor chooses the priorities.
type ACLs struct {
	// Switch is the live switch. Without one, Saved is its state, and the job can only be shown.
	Switch *sonic.Switch
	Saved  *acl.Config
	// Settle waits until the switch has dealt with earlier writes, as [Apply] needs.
	Settle bool

	// File is the name of the file, and Text its content.
	File string
	Text []byte
	acl.Options
	// Leave has shell patterns for the names of other writers' rules.
	Leave      []string
	AllowEmpty bool
	// Priorities, unless zero, are those that the chip takes.
	Priorities profiles.Priorities

	controlPlane map[string]bool
}

func (a *ACLs) othersOwn(name string) bool {
	return strings.HasPrefix(name, blockRules) || slices.ContainsFunc(a.Leave, func(pattern string) bool {
		// A slash is an ordinary character in a rule's name.
		matches, _ := path.Match(strings.ReplaceAll(pattern, "/", "\x00"), strings.ReplaceAll(name, "/", "\x00"))
		return matches
	})
}

func (a *ACLs) plan(ctx context.Context, spare map[string]int) (*Plan, error) {
	config, err := a.read(ctx)
	if err != nil {
		return nil, err
	}
	policy, err := a.policy(config)
	if err != nil {
		return nil, err
	}
	p, wanted := &Plan{Warnings: policy.Warnings}, 0
	var changes []*aclChange
	a.controlPlane = map[string]bool{}
	for _, t := range policy.Tables {
		c, err := a.changeOf(ctx, config.Tables[t.Name], t.Rules)
		if err != nil {
			return nil, err
		}
		changes, wanted, a.controlPlane[t.Name] = append(changes, c), wanted+len(c.wanted), t.ControlPlane()
	}
	slices.SortStableFunc(changes, func(x, y *aclChange) int { return cmp.Compare(x.turn(), y.turn()) })
	for _, c := range changes {
		c.remove(p, c.Waiting)
	}
	freed := 0
	for _, c := range changes {
		if room, known := spare[c.table.Name]; known {
			room += max(freed, 0)
			c.spare = map[uint8]int{0: room}
			if c.growth() > room {
				return nil, noRoom{c.table.Name, len(c.Active) + room, len(c.wanted)}
			}
		}
		if err := c.plan(ctx, p); err != nil {
			return nil, err
		}
		c.remove(p, c.Refused)
		if !c.table.ControlPlane() {
			freed -= c.growth()
		}
	}
	p.count(wanted)
	return p, nil
}

func (a *ACLs) read(ctx context.Context) (*acl.Config, error) {
	if a.Switch == nil {
		return a.Saved, nil
	}
	return a.Switch.Read(ctx)
}

// policy reads the file, without the rules that others own.
func (a *ACLs) policy(config *acl.Config) (*acl.Policy, error) {
	for _, pattern := range a.Leave {
		if _, err := path.Match(pattern, ""); err != nil {
			return nil, fmt.Errorf("--leave %.80q: %w", pattern, err)
		}
	}
	for _, name := range a.Only {
		if _, err := sonic.FindTable(config, name); err != nil {
			return nil, err
		}
	}
	policy, err := acl.Read(a.File, a.Text, config, a.Options)
	if err != nil {
		return nil, err
	}
	for _, name := range a.Only {
		named := slices.ContainsFunc(policy.Tables, func(t *acl.Table) bool { return t.Name == name })
		switch {
		case named:
		case a.AllowEmpty:
			emptied := *config.Tables[name]
			emptied.Rules = nil
			policy.Tables = append(policy.Tables, &emptied)
		default:
			return nil, fmt.Errorf("%s has no rule for the table %s; if it is meant to remove them all, add --allow-empty", a.File, name)
		}
	}
	for _, t := range policy.Tables {
		before := len(t.Rules)
		t.Rules = slices.DeleteFunc(t.Rules, func(r *acl.Rule) bool { return a.othersOwn(r.Name) })
		if left := before - len(t.Rules); left > 0 {
			policy.Written -= left
			policy.Warnings = append(policy.Warnings, fmt.Sprintf("%s: %d rules of %s have the names of other writers' rules, and are left out", a.File, left, t.Name))
		}
	}
	warnings := strings.Join(append([]string{""}, policy.Warnings...), "\n")
	switch {
	case len(policy.Tables) == 0 && a.AllowEmpty:
		return nil, fmt.Errorf("%s names no table of this switch; choose those to empty with --table%s", a.File, warnings)
	case len(policy.Tables) == 0:
		return nil, fmt.Errorf("%w and --table%s", ErrEmpty, warnings)
	case policy.Written <= 0 && !a.AllowEmpty:
		return nil, fmt.Errorf("%w%s", ErrEmpty, warnings)
	}
	return policy, nil
}

// changeOf surveys one table of the switch.
func (a *ACLs) changeOf(ctx context.Context, t *acl.Table, wanted []*acl.Rule) (c *aclChange, err error) {
	c = &aclChange{table: t, wanted: wanted, chipTakes: a.Priorities}
	own := *t
	own.Rules = nil
	for _, r := range t.Rules {
		switch {
		case strings.HasPrefix(r.Name, blockRules):
			c.onTop = append(c.onTop, r)
		case a.othersOwn(r.Name):
			c.fixed = append(c.fixed, r)
		default:
			own.Rules = append(own.Rules, r)
		}
	}
	switch {
	case a.Switch == nil:
		c.Active = own.Rules
	case a.Settle:
		c.Survey, err = a.Switch.Settle(ctx, &own, a.othersOwn)
	default:
		c.Survey, err = a.Switch.Glance(ctx, &own)
	}
	return c, err
}

func (a *ACLs) atOnce(steps []Step) int {
	if a.controlPlane[steps[0].Table] {
		return firstRound(steps, len(steps))
	}
	return firstRound(steps, 32)
}

// ownName returns a fresh name that the next run will not take for another writer's,
// as it would take PIN_T5C01A9E2 under --leave 'PIN_*', and so never remove that rule.
func (a *ACLs) ownName(source string) (string, error) {
	const lastDigits = 16 // that a fresh ending can have
	for _, start := range []string{source, "TAILOR"} {
		for range lastDigits {
			if name := a.Switch.FreshName(start); !a.othersOwn(name) {
				return name, nil
			}
		}
	}
	return "", fmt.Errorf("--leave also covers the names of new rules, such as %q; narrow its pattern", a.Switch.FreshName(source))
}

func (a *ACLs) send(ctx context.Context, round []Step) ([]*flow.Error, error) {
	writes := make([]sonic.Write, len(round))
	for i := range round {
		s := &round[i]
		if s.Op == opAdd {
			name, err := a.ownName(s.Source)
			if err != nil {
				return nil, err
			}
			s.Name, writes[i].Hash = name, s.aclRule.Hash(s.Priority)
		}
		writes[i].Name = s.Name
	}
	table := round[0].Table
	if !a.controlPlane[table] {
		return a.Switch.Round(ctx, table, writes, true)
	}
	if err := a.Switch.Transact(ctx, table, writes); err != nil {
		return nil, err
	}
	return make([]*flow.Error, len(round)), nil
}
