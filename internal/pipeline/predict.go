package pipeline

import (
	"time"

	"tailor/flow"
	"tailor/profiles"
	"tailor/transform"
)

// A census counts an OpenFlow switch's rules by table and priority, which is
// what the profile needs to predict how long a mod takes.
type census map[uint8]*priorities

// priorities counts by the two bytes of a priority, so that a rank takes at
// most 512 additions and an unused range takes no memory.
type priorities struct {
	total  int
	coarse [256]int32
	fine   [256]*[256]int32
}

func (c *census) of(table uint8) *priorities {
	if *c == nil {
		*c = census{}
	}
	if (*c)[table] == nil {
		(*c)[table] = new(priorities)
	}
	return (*c)[table]
}

func (p *priorities) count(priority uint16, n int32) {
	hi, lo := priority>>8, priority&0xff
	if p.fine[hi] == nil {
		p.fine[hi] = new([256]int32)
	}
	p.total += int(n)
	p.coarse[hi] += n
	p.fine[hi][lo] += n
}

func (p *priorities) position(priority uint16) (at profiles.Position) {
	for _, n := range p.coarse[:priority>>8] {
		at.Lower += int(n)
	}
	if fine := p.fine[priority>>8]; fine != nil {
		for _, n := range fine[:priority&0xff] {
			at.Lower += int(n)
		}
		at.Equal = int(fine[priority&0xff])
	}
	at.Higher = p.total - at.Lower - at.Equal
	return at
}

func (c *census) count(r *flow.Rule, n int32) {
	if r != nil {
		c.of(r.Table).count(r.Priority, n)
	}
}

func (c *census) follow(changes []flow.Change) {
	for _, change := range changes {
		c.count(change.Old, -1)
		c.count(change.New, 1)
	}
}

// predict returns the profile's time for a plan that the census has not yet
// followed. A wildcard costs the same for each rule that it sweeps.
func (c *census) predict(profile *profiles.Profile, plan *transform.Plan) time.Duration {
	ms, single := profile.Cost.Barrier, 0
	for _, step := range plan.Steps {
		if step.Wait {
			ms += profile.Cost.Barrier
		}
		if step.Old != step.New {
			single++
			ms += c.step(profile, flow.Change{Old: step.Old, New: step.New}, step.Mod.Command == flow.Add)
		}
	}
	for _, step := range plan.Steps {
		c.count(step.Old, 1)
		c.count(step.New, -1)
	}
	if swept := len(plan.Changes) - single; swept > 0 {
		ms += float64(swept) * profile.Cost.WildcardDelete
	}
	return time.Duration(ms * float64(time.Millisecond))
}

// step makes one change and returns its time in milliseconds.
func (c *census) step(profile *profiles.Profile, change flow.Change, isAdd bool) float64 {
	c.count(change.Old, -1)
	at := c.of(change.Rule().Table).position(change.Rule().Priority)
	c.count(change.New, 1)
	switch {
	case change.New == nil:
		return profile.DeleteTime(at)
	case change.Old != nil && isAdd:
		return profile.OverwriteTime(at)
	case change.Old != nil:
		return profile.ModifyTime(at)
	}
	fields := 0
	if profile.Cost.PerField > 0 {
		for range change.New.Match.Fields() {
			fields++
		}
	}
	return profile.AddTime(at, fields)
}
