package plan

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/fitness"
	"tailor/internal/frontend"
	"tailor/internal/openflow/ofp"
	"tailor/internal/reconcile"
)

// Flows is the [Job] of a flow table. Its rules get the file's own priorities.
type Flows struct {
	Device device.Device
	// Wanted returns the file's rules. It is first called once the switch has been read, so
	// that the file can be parsed meanwhile.
	Wanted func() (*flow.Table, error)
	// Tables, if not empty, are the only ones to change.
	Tables []uint8
	// Only rules whose cookie is Cookie under CookieMask are changed. Those of the file that have none get it.
	Cookie, CookieMask uint64
	AllowEmpty         bool
}

// A vetter is a device that can tell beforehand that it cannot hold a rule.
type vetter interface {
	Vet(backends.Step) *flow.Error
}

var errRenumbered = errors.New(`the switch holds tailor's placeholders, so "tailor serve --renumber" has chosen its priorities. ` +
	`Send the change through that, or first hand the switch back with "tailor release"`)

func (f *Flows) inScope(table uint8) bool {
	return len(f.Tables) == 0 || slices.Contains(f.Tables, table)
}
func (f *Flows) owns(r *flow.Rule) bool { return (r.Cookie^f.Cookie)&f.CookieMask == 0 }

func (f *Flows) plan(ctx context.Context, spare map[string]int) (*Plan, error) {
	entries, errSwitch := f.Device.Rules(ctx)
	file, err := f.Wanted()
	if err := cmp.Or(err, errSwitch); err != nil {
		return nil, err
	}
	p, info := new(Plan), f.Device.Info()
	if info.Warning != "" {
		p.Warnings = append(p.Warnings, info.Warning)
	}
	r := &rehearsal{profile: info.Profile, dialect: frontend.Dialect(f.Device), packets: func(m flow.Match) flow.Match { return m }}
	staying, err := f.fill(r, p, file, entries, len(spare) > 0)
	if err != nil {
		return nil, err
	}
	wanted := len(r.Rules) + staying
	if wanted == 0 && !f.AllowEmpty {
		return nil, ErrEmpty
	}
	r.spare, err = spareOf(&r.Target, spare)
	if err != nil {
		return nil, err
	}
	steps, forced, err := r.run(ctx)
	if err != nil {
		return nil, err
	}
	v, vets := f.Device.(vetter)
	for _, step := range steps {
		s := describe(step)
		if vets && s.Op != opDelete {
			if refusal := v.Vet(step); refusal != nil {
				return nil, fmt.Errorf("the switch cannot hold a rule of the file: %s\n  %s", refusal.Message, &s)
			}
		}
		p.add(s, step.Wait)
	}
	p.Forced = forced
	p.count(wanted)
	return p, nil
}

// fill gives a rehearsal its target. Rules that stay as they are have a say only in a full table, and most do
// stay. So unless the target must be whole, it leaves them out, which saves most of the time, and returns their number.
func (f *Flows) fill(r *rehearsal, p *Plan, file *flow.Table, entries []device.Entry, whole bool) (leftOut int, err error) {
	var others map[flow.Key]bool
	r.Entries, others, err = f.ownEntries(p, entries)
	if err != nil {
		return 0, err
	}
	staying := map[*flow.Rule]bool{}
	if !whole {
		staying = make(map[*flow.Rule]bool, len(entries))
		r.Entries = slices.DeleteFunc(r.Entries, func(e reconcile.Entry) bool {
			rule := file.Get(e.Rule.Key())
			stays := rule != nil && !staying[rule] && r.dialect.Same(e.Rule, f.stamped(rule))
			if stays {
				staying[rule] = true
			}
			return stays
		})
	}
	for rule := range file.All() {
		if !f.inScope(rule.Table) || staying[rule] {
			continue
		}
		rule = f.stamped(rule)
		if err := f.check(rule, others, r.dialect); err != nil {
			return 0, err
		}
		r.Rules = append(r.Rules, reconcile.Wanted{Record: reconcile.Record{Rule: rule}})
	}
	return len(staying), nil
}

// stamped returns a rule of the file with the cookie that it is to have.
func (f *Flows) stamped(r *flow.Rule) *flow.Rule {
	if r.Cookie == 0 && f.Cookie != 0 {
		r = new(*r)
		r.Cookie = f.Cookie
	}
	return r
}

func (f *Flows) check(r *flow.Rule, others map[flow.Key]bool, dialect reconcile.Dialect) error {
	reported := flow.Key{Match: dialect.Reported(r.Match), Priority: r.Priority, Table: r.Table}
	switch {
	case !f.owns(r):
		return fmt.Errorf("a rule of the file has a cookie outside --cookie, so the next run would not know it:\n  %s", r)
	case others[r.Key()] || others[reported]:
		return fmt.Errorf("a rule of the file would overwrite one with another writer's cookie:\n  %s", r)
	case fitness.IsShape(&r.Match):
		return errors.New(`the file holds tailor's placeholders, so it is the dump of a renumbered switch; use the output of "tailor dump"`)
	}
	return nil
}

// ownEntries returns those that may change, and the keys of other writers' in the same tables.
func (f *Flows) ownEntries(p *Plan, entries []device.Entry) (own []device.Entry, others map[flow.Key]bool, err error) {
	own, others = make([]device.Entry, 0, len(entries)), map[flow.Key]bool{}
	unreadable := 0
	for _, e := range entries {
		switch {
		case !f.inScope(e.Rule.Table):
		case e.Unreadable:
			unreadable++
		case fitness.IsShape(&e.Rule.Match) && !fitness.IsProbe(&e.Rule.Match):
			return nil, nil, errRenumbered
		case f.owns(e.Rule):
			own = append(own, e)
		default:
			others[e.Rule.Key()] = true
		}
	}
	if unreadable > 0 {
		p.Warnings = append(p.Warnings, fmt.Sprintf("%d rules on the switch cannot be read, and stay", unreadable))
	}
	return own, others, nil
}

// spareOf returns the free entries of the full tables by their numbers, and checks that the rules fit.
func spareOf(target *reconcile.Target, byName map[string]int) (map[uint8]int, error) {
	var held, wanted [256]int
	for _, e := range target.Entries {
		held[e.Rule.Table]++
	}
	for _, w := range target.Rules {
		wanted[w.Rule.Table]++
	}
	spare := map[uint8]int{}
	for table := range uint8(flow.AllTables) {
		name := strconv.Itoa(int(table))
		room, known := byName[name]
		if !known {
			continue
		}
		if wanted[table] > held[table]+room {
			return nil, noRoom{name, held[table] + room, wanted[table]}
		}
		spare[table] = room
	}
	return spare, nil
}

func describe(step backends.Step) Step {
	s, r := Step{Op: opAdd}, cmp.Or(step.New, &step.Mod.Rule)
	switch {
	case step.Mod.Command.Deletes():
		s.Op, r = opDelete, cmp.Or(step.Old, r)
	case step.Old != nil:
		s.Op = opModify
	}
	s.Table, s.Priority, s.Rule, s.flowStep = strconv.Itoa(int(r.Table)), int(r.Priority), r.String(), step
	s.likeness = likeness{s.Table + " " + r.Match.String(), fmt.Sprint(r.Cookie, r.IdleTimeout, r.HardTimeout, ofp.Canonical(ofp.V13, r))}
	return s
}

func (*Flows) atOnce(steps []Step) int { return firstRound(steps, 512) }

func (f *Flows) send(ctx context.Context, round []Step) ([]*flow.Error, error) {
	steps := make([]backends.Step, len(round))
	for i := range round {
		steps[i] = round[i].flowStep
		steps[i].Wait = false
	}
	rejected, err := f.Device.Apply(ctx, steps)
	if err != nil {
		return nil, err
	}
	verdicts := make([]*flow.Error, len(round))
	for _, r := range rejected {
		verdicts[r.Step] = r.Err
	}
	return verdicts, nil
}
