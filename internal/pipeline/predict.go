package pipeline

import (
	"time"

	"tailor/flow"
	"tailor/internal/index/rank"
	"tailor/profiles"
	"tailor/transform"
)

// A census counts an OpenFlow switch's rules by table and priority, which is
// what the profile needs to predict how long a mod takes.
type census []*rank.Counts

func (c *census) of(table uint8) *rank.Counts {
	for int(table) >= len(*c) {
		*c = append(*c, nil)
	}
	if (*c)[table] == nil {
		(*c)[table] = new(rank.Counts)
	}
	return (*c)[table]
}

func (c *census) position(r *flow.Rule) profiles.Position {
	counts := c.of(r.Table)
	above, through := counts.Span(r.Priority)
	return profiles.Position{Higher: above, Equal: through - above, Lower: counts.Total() - through}
}

func (c *census) count(r *flow.Rule, n int) {
	if r != nil {
		c.of(r.Table).Add(r.Priority, n)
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
	at := c.position(change.Rule())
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
